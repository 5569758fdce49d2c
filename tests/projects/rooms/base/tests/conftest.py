import pytest

from rooms.schedule import Schedule


@pytest.fixture
def schedule():
    schedule = Schedule(seats=8)
    schedule.book(9, "sales")
    yield schedule

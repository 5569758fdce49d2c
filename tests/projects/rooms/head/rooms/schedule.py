import asyncio


class Schedule:
    def __init__(self, seats: int):
        self.seats = seats
        self.bookings: dict[int, str] = {}

    def book(self, hour: int, name: str) -> None:
        if hour in self.bookings:
            raise LookupError("the room is taken")
        self.bookings[hour] = name

    def free_hours(self, first: int, last: int):
        for hour in range(first, last):
            if hour not in self.bookings:
                yield hour


async def remind(schedule: Schedule, hour: int) -> str:
    await asyncio.sleep(0)
    if hour not in schedule.bookings:
        return "nobody to remind"
    return f"reminded {schedule.bookings[hour]}"

def test_book(schedule):
    schedule.book(10, "support")
    assert schedule.bookings == {9: "sales", 10: "support"}

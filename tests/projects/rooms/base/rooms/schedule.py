class Schedule:
    def __init__(self, seats: int):
        self.seats = seats
        self.bookings: dict[int, str] = {}

    def book(self, hour: int, name: str) -> None:
        self.bookings[hour] = name

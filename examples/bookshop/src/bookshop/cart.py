"""What a customer is about to buy. Prices are in cents."""


class Cart:
    def __init__(self) -> None:
        self.prices: dict[str, int] = {}
        self.quantities: dict[str, int] = {}

    def add(self, title: str, price: int, quantity: int = 1) -> None:
        self.prices[title] = price
        self.quantities[title] = self.quantities.get(title, 0) + quantity

    def total(self) -> int:
        return sum(self.prices[title] * count for title, count in self.quantities.items())

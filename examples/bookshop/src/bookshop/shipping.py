"""What it costs to send an order, in cents."""

FREE_FROM = 5000


def shipping_fee(subtotal: int) -> int:
    if subtotal >= FREE_FROM:
        return 0
    return 499

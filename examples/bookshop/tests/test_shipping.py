from bookshop.shipping import shipping_fee


def test_small_orders_pay_for_shipping():
    assert shipping_fee(1200) == 499

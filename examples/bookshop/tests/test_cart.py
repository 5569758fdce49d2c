from bookshop.cart import Cart


def test_total_adds_up_all_copies():
    cart = Cart()
    cart.add("Emma", 800, quantity=2)
    cart.add("Dracula", 650)

    assert cart.total() == 2250

from tests.support.ledger import Amount, Call, budget, standing, usd


def test_limits_hold_where_an_earlier_release_left_a_negative_hold(store):
    channel = Call(store, reserve=usd("0.6"), occupies=False)
    store.transact(lambda tx: tx.execute("DELETE FROM meters").rowcount)  # As the sweep of release 0.1.0 does.
    channel.settle(usd("0.6"))
    assert Call(store, reserve=usd("0.6"), budgets=[budget("1")]).reason == "cost_limit"
    assert standing(store).held == Amount()

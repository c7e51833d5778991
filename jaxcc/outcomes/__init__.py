"""Guarantees on real outcomes, which rest on a margin that is added to every condition.

`policy.py` wraps a layer in such a margin, and `choice.py` chooses it on held-out outcomes.
`backtest.py` lets it follow the failures of a time series.
"""

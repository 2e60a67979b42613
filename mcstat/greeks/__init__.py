"""The machinery behind `mcstat.Pricer.greeks`. It has no public names."""

__all__: list[str] = []

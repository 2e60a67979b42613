"""The machinery behind the estimators' ``greeks`` methods. It has no public names."""

__all__: list[str] = []

"""JAX plumbing that knows neither trials nor optimization.

Most code needs only `pytrees.py` for its classes, `compiling.py` to run a function, `settings.py`
around a call from the host, and `batching.py` to run many at once. `live.py` and `store.py` decide
when a function is traced again. `extremes.py`, `lapack.py` and `reverse.py` work around faults and
gaps in JAX by rewriting a trace. The unroller's files are listed in `batching.py`.
"""

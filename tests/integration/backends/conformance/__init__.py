"""What every backend must do. A test runs on those that declare what it needs; see `tests/helpers/matrix.py`."""

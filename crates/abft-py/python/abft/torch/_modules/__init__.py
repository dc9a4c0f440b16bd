"""The protected modules: `packed`, `tables` and `floats`, on one `base`."""

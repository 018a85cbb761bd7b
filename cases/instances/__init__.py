"""The instance library: generated patients, and the named problems on them."""

"""A whole model that runs natively, behind the call of the module that it was frozen from."""

"""From a model to a protected one. `adapters` lists which module becomes which."""

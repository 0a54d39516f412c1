"""The base classes of all models, and the algorithms that several families use."""

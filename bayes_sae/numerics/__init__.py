"""Batched numerical methods. They know no model, and arrays have a leading axis of problems."""

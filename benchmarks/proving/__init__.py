"""The proving ground: how each method's intervals cover on real populations with known truth."""

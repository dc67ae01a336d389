"""Tenants, their keys and quotas, and the callers who act for them."""

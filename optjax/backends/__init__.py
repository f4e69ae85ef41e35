"""Remedies for one platform. Results are right without any of them, and `platform.assumed` switches them off."""

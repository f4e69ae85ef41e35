"""Users' callables, traced so that compiled code is shared and never stale."""

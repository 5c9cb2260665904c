"""The response that is to be matched: the interface `Response`, and a module for each kind."""

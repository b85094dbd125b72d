"""A run on disk: draws, checkpoints and the launches that made them. See docs/store.md.

`files`, `directory` and `launches` need only the standard library, so that `status` is quick.
"""

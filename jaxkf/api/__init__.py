"""The verbs, and the classes that join a record to its outputs. The top level exports them.

It may import every layer but `cli`.
"""

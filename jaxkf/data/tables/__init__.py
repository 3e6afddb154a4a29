"""Columns to roles, then rows to a panel.

`layouts` makes any table long. `roles` then judges its headings, once, into a `Schema`. The
modules that turn rows into a panel (`series`, `strata`, `history`, `assembly`) see only that.
"""

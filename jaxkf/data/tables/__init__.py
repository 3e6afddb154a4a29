"""Columns to roles, then rows to a panel.

`layouts` makes any table long. `roles` then judges its headings, once, into a `Schema`. The
modules that turn rows into a panel see only that: `series` draws on `dating`, `naming`, `strata`,
`releases` and `kinds` to make a `Series`, and `assembly` builds each vintage from it.
"""

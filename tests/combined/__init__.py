"""Seeded cases that combine features at random, and a check of every number that has a bar.

From `tests/`, `python -m combined FIRST LAST [SETTING=VALUE ...]` runs the seeds FIRST to LAST.

| file | job | a new feature adds |
|---|---|---|
| `model` | What a case is, in units in which everything is of order one. | a field |
| `terms` | The formulas from which cases are made. | a formula |
| `cases` | The drawing of a case from its seed. | a draw |
| `statement` | A case in its user's units, as arguments of jaxschro. | a keyword |
| `reference` | Its solution, by code that shares nothing with jaxschro. | a term of the equation |
| `checks` | Each number beside its bar and its reference. | a function that yields `Comparison`s |
| `report` | The summary of many cases. | nothing |
"""

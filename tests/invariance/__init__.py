"""Property tests that restate a drawn problem, and require that its motion stays the same.

They need no known answer, and use the public interface alone. A new model, feature or
transformation joins by one entry in a table, and is then drawn together with all the others.

| File                 | Job                                                                  |
|----------------------|----------------------------------------------------------------------|
| `frames.py`          | Units, the origin of time and a moving observer                      |
| `systems.py`         | The table of models                                                  |
| `tethers.py`         | The shipped tether, as an entry of that table                        |
| `problems.py`        | The arguments of a run, in a given frame                             |
| `features.py`        | The tables of rules, ways of stepping and features, and the refusals |
| `interfaces.py`      | The ways to run a problem                                            |
| `motions.py`         | A run's result in the reference frame, and the distance between two  |
| `cases.py`           | One drawn case, from its seed to its motion                          |
| `transformations.py` | The table of changes that must not change the motion                 |
| `comparison.py`      | How far two motions may differ                                       |
| `combinations.py`    | Which entries of the tables are tried together                       |
"""

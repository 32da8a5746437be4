"""The continuous mechanics of a model: its Legendre transform, equations of motion and constraints.

This layer lies below `_mechanics`, because making a model's state already needs it. It sees a
model through the protocol `LagrangianSystem`, and knows nothing of time stepping.
"""

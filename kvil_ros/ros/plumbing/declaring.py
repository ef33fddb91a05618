"""Settings dataclasses as a node's parameters."""

from collections.abc import Callable
from dataclasses import Field, replace
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node

from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.common.settings import checked, checked_values, fields_of


def _descriptor(field: Field, fixed: bool) -> ParameterDescriptor:
    rules = field.metadata
    descriptor = ParameterDescriptor(description=rules["about"], read_only=fixed, dynamic_typing=True)  # 1 for 1.0
    descriptor.additional_constraints = " | ".join(rules["choices"])
    if type(field.default) is float:
        descriptor.floating_point_range = [FloatingPointRange(from_value=rules["low"], to_value=rules["high"])]
    elif type(field.default) is int:
        descriptor.integer_range = [IntegerRange(from_value=rules["low"], to_value=rules["high"])]
    return descriptor


def declare(
    node: Node, fixed: type, live: type | None = None, on_change: Callable[[Any], None] | None = None
) -> list[Any]:
    """Declare the fields of settings dataclasses as parameters, and return an instance of each.

    `on_change` gets the new `live` settings, and may refuse them with a `KvilError`.
    """
    kinds, settings = [kind for kind in (fixed, live) if kind is not None], []
    known = {name: field for kind in kinds for name, field in fields_of(kind).items()}
    for name, parameter in node._parameter_overrides.items():
        if name in known:
            checked(known[name], parameter.value)
        elif name not in ("use_sim_time", "start_type_description_service"):
            raise unknown("parameter", name, known)
    for kind in kinds:
        values = {
            name: node.declare_parameter(
                name, list(f.default) if type(f.default) is tuple else f.default, _descriptor(f, kind is fixed)
            ).value
            for name, f in fields_of(kind).items()
        }
        settings.append(kind(**checked_values(kind, values)))
    current = settings[-1]

    def validate(parameters: list[Any]) -> SetParametersResult:
        nonlocal current
        try:
            if changes := {p.name: p.value for p in parameters if p.name in known}:
                changed = replace(current, **checked_values(type(current), changes))
                if on_change is not None:
                    on_change(changed)
                current = changed
        except KvilError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(validate)
    return settings

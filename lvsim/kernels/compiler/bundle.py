"""Named tuples of arrays and numbers that a kernel receives as one pointer.

Numba passes a named tuple field by field, some two hundred machine words for a mixture, and every
function that takes one is slow to compile.
"""

import hashlib
from typing import Any, TypeVar

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Class = TypeVar("Class", bound=type)


class _Bundle(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        # Numba tells types apart by their names.
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


def bundle(named_tuple: Class) -> Class:
    """Pass this named tuple by pointer. Kernels may read its fields, but not build or return it."""

    @typeof_impl.register(named_tuple)
    def _type_of(value: Any, context: Any) -> _Bundle:
        fields = {name: typeof(field) for name, field in value._asdict().items()}
        return _Bundle(named_tuple.__name__, fields)

    return named_tuple


@register_model(_Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Bundle) -> None:
        members = [manager.lookup(field).get_value_type() for field in kind.fields.values()]
        super().__init__(manager, kind, ir.LiteralStructType(members).as_pointer())


@unbox(_Bundle)
def _unbox(kind: _Bundle, value: Any, c: Any) -> NativeValue:
    """Fill a struct on the caller's stack. The dispatcher has checked each field's type."""
    struct = cgutils.alloca_once(c.builder, c.context.get_value_type(kind).pointee)
    for index, field in enumerate(kind.fields.values()):
        item = c.pyapi.tuple_getitem(value, index)
        place = cgutils.gep_inbounds(c.builder, struct, 0, index)
        if isinstance(field, types.Array):
            c.pyapi.numba_array_adaptor(item, c.builder.bitcast(place, c.pyapi.voidptr))
        else:
            c.builder.store(c.unbox(field, item).value, place)
    return NativeValue(struct, is_error=c.pyapi.c_api_error())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Bundle

    def generic_resolve(self, kind: _Bundle, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_Bundle)
def _read_field(context: Any, builder: Any, kind: _Bundle, struct: Any, name: str) -> Any:
    value = builder.load(cgutils.gep_inbounds(builder, struct, 0, list(kind.fields).index(name)))
    # Otherwise each store in a loop would force the field to be read again.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value

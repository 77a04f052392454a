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
from numba.np.numpy_support import as_dtype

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


def _array_reader(module: Any, pyobj: Any) -> Any:
    """The function that copies an array's description, unless it has another type than expected.

    It reads NumPy's array and dtype objects, whose leading fields are part of NumPy's C interface.
    """
    if (name := "lvsim_read_array") in module.globals:
        return module.globals[name]
    byte, word, pointer = cgutils.int8_t, cgutils.int32_t, cgutils.voidptr_t
    kinds = [pyobj, pointer, word, byte, cgutils.intp_t]
    function = ir.Function(module, ir.FunctionType(cgutils.bool_t, kinds), name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    item, place, *expected = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    adapter = ir.FunctionType(word, [pyobj, pointer])
    adapt = cgutils.get_or_insert_function(module, adapter, "numba_adapt_ndarray")
    room = builder.alloca(cgutils.intp_t, size=5 + 2 * 64)  # for the most dimensions there can be
    is_array = cgutils.is_null(builder, builder.call(adapt, [item, builder.bitcast(room, pointer)]))
    with builder.if_then(builder.not_(is_array)):
        builder.ret(cgutils.false_bit)

    def field(owner: Any, members: list[Any], index: int) -> Any:
        struct = ir.LiteralStructType([ir.ArrayType(byte, object.__basicsize__), *members])
        start = builder.bitcast(owner, struct.as_pointer())
        return builder.load(cgutils.gep_inbounds(builder, start, 0, 1 + index))

    of_array = [pointer, word, pointer, pointer, pointer, pointer, word]
    ndim, dtype, flags = (field(item, of_array, index) for index in (1, 5, 6))
    itemsize = builder.load(cgutils.gep(builder, room, 3))
    fits = builder.trunc(flags, cgutils.bool_t)  # The lowest flag is that of C's order.
    for pair in zip((ndim, field(dtype, [pointer, byte], 1), itemsize), expected, strict=True):
        fits = builder.and_(fits, builder.icmp_signed("==", *pair))
    with builder.if_then(fits):
        builder.call(adapt, [item, place])
    builder.ret(fits)
    return function


@unbox(_Bundle)
def _unbox(kind: _Bundle, value: Any, c: Any) -> NativeValue:
    """Fill a struct on the caller's stack.

    A kernel is chosen by the bundle's class alone, so the arrays' types are checked here.
    """
    builder, fits = c.builder, cgutils.true_bit
    struct = cgutils.alloca_once(builder, c.context.get_value_type(kind).pointee)
    for index, field in enumerate(kind.fields.values()):
        item = c.pyapi.tuple_getitem(value, index)
        place = cgutils.gep_inbounds(builder, struct, 0, index)
        if isinstance(field, types.Array):
            read, dtype = _array_reader(builder.module, c.pyapi.pyobj), as_dtype(field.dtype)
            traits = zip(read.args[2:], (field.ndim, ord(dtype.kind), dtype.itemsize), strict=True)
            expected = [argument.type(number) for argument, number in traits]
            place = builder.bitcast(place, c.pyapi.voidptr)
            fits = builder.and_(fits, builder.call(read, [item, place, *expected]))
        else:
            builder.store(c.unbox(field, item).value, place)
    with cgutils.if_unlikely(builder, builder.not_(fits)):
        name = kind.name.rpartition("_")[0]
        message = f"Each array of {name} must be contiguous, and keep its dtype and its dimensions."
        c.pyapi.err_set_string("PyExc_TypeError", message)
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

"""SciPy's BLAS and LAPACK, callable from compiled loops.

Matrices are passed as the address of their first element and the distance between columns, so
that parts of a matrix need no copy. Triangular and Hermitian ones use the lower triangle. The
routines are linked by name, because Numba cannot cache code that holds a function pointer.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, register_jitable
from numpy import complex128, float64, int32, uint8

from hydra_mpi.numerics import Complex, Real

PLAIN, ADJOINT, TRANSPOSED, LEFT, RIGHT, LOWER, VECTORS = b"NCTLRLV"
#: A signal may end a compiled loop before it works on a matrix of this order.
LARGE = 64


def _linked(library: str, name: str, arguments: int) -> Any:
    symbol = f"hydra_mpi_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.intp] * arguments))


_dgemm = _linked("blas", "dgemm", 13)
_zgemm = _linked("blas", "zgemm", 13)
_zgemv = _linked("blas", "zgemv", 11)
_zherk = _linked("blas", "zherk", 10)
_ztrsm = _linked("blas", "ztrsm", 11)
_ztrsv = _linked("blas", "ztrsv", 8)
_zheev = _linked("lapack", "zheev", 10)
_zpotrf = _linked("lapack", "zpotrf", 5)


@intrinsic
def _ref(typing_context: Any, value: Any) -> Any:
    """Return the address of a copy on the stack: Fortran takes everything by reference."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(slot, cgutils.intp_t)

    return types.intp(value), generate


@intrinsic
def _read_int(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], cgutils.int32_t.as_pointer()))

    return types.int32(address), generate


@intrinsic
def at(typing_context: Any, array: Any, index: Any) -> Any:
    """Return the address of `array[index]`, for a tuple of indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = context.make_array(array)(context, builder, arguments[0])
        indices = cgutils.unpack_tuple(builder, arguments[1])
        pointer = cgutils.get_item_pointer(context, builder, array, held, indices)
        return builder.ptrtoint(pointer, cgutils.intp_t)

    return types.intp(array, index), generate


@intrinsic
def _handle_signals(typing_context: Any) -> Any:
    """Run Python's signal handlers, and pass on what they raise: a loop may last minutes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(cgutils.int32_t, [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.call(check, []))):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate


# fmt: off
@register_jitable
def cholesky(n: int, a: int, lda: int) -> bool:
    """Overwrite `A` with `L`, where `L L† = A`. Return whether `A` was positive definite."""
    if n >= LARGE:
        _handle_signals()
    info = _ref(int32(0))
    _zpotrf(_ref(uint8(LOWER)), _ref(int32(n)), a, _ref(int32(lda)), info)
    return _read_int(info) == 0


@register_jitable
def solve(side: int, form: int, m: int, n: int, a: int, lda: int, b: int, ldb: int) -> None:
    """Multiply the m × n `B` by the inverse of `L`, or of `L†`, from one side."""
    lower, plain = _ref(uint8(LOWER)), _ref(uint8(PLAIN))
    if side == LEFT and n == 1:
        _ztrsv(lower, _ref(uint8(form)), plain, _ref(int32(m)), a, _ref(int32(lda)), b,
               _ref(int32(1)))
    else:
        _ztrsm(_ref(uint8(side)), lower, _ref(uint8(form)), plain, _ref(int32(m)), _ref(int32(n)),
               _ref(complex128(1)), a, _ref(int32(lda)), b, _ref(int32(ldb)))


@register_jitable
def subtract_square(n: int, k: int, a: int, lda: int, c: int, ldc: int) -> None:
    """`C -= A A†`, for an n × k `A`."""
    if n >= LARGE:
        _handle_signals()
    _zherk(_ref(uint8(LOWER)), _ref(uint8(PLAIN)), _ref(int32(n)), _ref(int32(k)),
           _ref(float64(-1)), a, _ref(int32(lda)), _ref(float64(1)), c, _ref(int32(ldc)))


@register_jitable
def subtract_product(m: int, n: int, k: int, a: int, lda: int, b: int, ldb: int, c: int,
                     ldc: int) -> None:
    """`C -= A B†`, for an m × n `C`."""
    _zgemm(_ref(uint8(PLAIN)), _ref(uint8(ADJOINT)), _ref(int32(m)), _ref(int32(n)),
           _ref(int32(k)), _ref(complex128(-1)), a, _ref(int32(lda)), b, _ref(int32(ldb)),
           _ref(complex128(1)), c, _ref(int32(ldc)))


@register_jitable
def subtract_gram(n: int, k: int, a: int, lda: int, c: int, ldc: int) -> None:
    """`C -= A† A`, for a k × n `A`."""
    _zherk(_ref(uint8(LOWER)), _ref(uint8(ADJOINT)), _ref(int32(n)), _ref(int32(k)),
           _ref(float64(-1)), a, _ref(int32(lda)), _ref(float64(1)), c, _ref(int32(ldc)))


@register_jitable
def subtract_rows_times(m: int, n: int, a: int, lda: int, x: int, y: int) -> None:
    """`y -= A x`, for an m × n `A` that is stored row by row."""
    one = _ref(int32(1))
    _zgemv(_ref(uint8(TRANSPOSED)), _ref(int32(n)), _ref(int32(m)), _ref(complex128(-1)), a,
           _ref(int32(lda)), x, one, _ref(complex128(1)), y, one)


@register_jitable
def multiply(form: int, m: int, n: int, k: int, alpha: float, a: int, lda: int, b: int, ldb: int,
             beta: float, c: int, ldc: int) -> None:
    """`C = alpha A B + beta C`, or the same with `A†`, for an m × n `C`."""
    if n == 1 and k:
        rows, columns = (m, k) if form == PLAIN else (k, m)
        one = _ref(int32(1))
        _zgemv(_ref(uint8(form)), _ref(int32(rows)), _ref(int32(columns)), _ref(complex128(alpha)),
               a, _ref(int32(lda)), b, one, _ref(complex128(beta)), c, one)
        return
    _zgemm(_ref(uint8(form)), _ref(uint8(PLAIN)), _ref(int32(m)), _ref(int32(n)), _ref(int32(k)),
           _ref(complex128(alpha)), a, _ref(int32(lda)), b, _ref(int32(ldb)),
           _ref(complex128(beta)), c, _ref(int32(ldc)))


@register_jitable
def multiply_real(m: int, n: int, k: int, a: int, lda: int, b: int, ldb: int, c: int,
                  ldc: int) -> None:
    """`C = A B` in real numbers, for an m × n `C`."""
    plain = _ref(uint8(PLAIN))
    _dgemm(plain, plain, _ref(int32(m)), _ref(int32(n)), _ref(int32(k)), _ref(float64(1)), a,
           _ref(int32(lda)), b, _ref(int32(ldb)), _ref(float64(0)), c, _ref(int32(ldc)))


@register_jitable
def diagonalise(n: int, a: int, lda: int, values: int, work: Complex, real_work: Real) -> bool:
    """Overwrite `A` with its eigenvectors. Each work array needs 3n elements."""
    info = _ref(int32(0))
    _zheev(_ref(uint8(VECTORS)), _ref(uint8(LOWER)), _ref(int32(n)), a, _ref(int32(lda)), values,
           at(work, (0,)), _ref(int32(len(work))), at(real_work, (0,)), info)
    return _read_int(info) == 0
# fmt: on

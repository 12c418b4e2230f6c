"""The compiled loops of `PixelFilters`. They check no bounds.

For each pixel: x[n] is the mean, P[n, n] the covariance, H[t, n] the design, r[t] the innovations
and S[t, t] their covariance. Every product is made of tiles that stay in registers. BLAS would
first copy P into its own layout, which for a few dozen frames costs a third of the time.

P is padded with zeros to whole tiles. Strip by strip of `ROWS` rows, it is valid from the first
column to the end of the square on the diagonal.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from fpws_rt.arrays import FloatArray
from fpws_rt.compiling import threaded

# A tile is 6 rows of 2 vectors: with its operands it fills the 16 registers of AVX2.
ROWS = 6
LANES = 8 if binding.get_host_cpu_features().get("avx512f") else 4
COLUMNS = 2 * LANES
CACHE_LINE_BYTES = 64
LINE = CACHE_LINE_BYTES // 8  # doubles
SQUARE = 4  # the side of what is transposed in registers
PANEL = 8 * ROWS  # rows of P that are used twice while they are in the second-level cache

# The variances of the states and of their projections are raised by this share in each update. It
# is what rounding can do to a sum of a few thousand products, so rounding cannot make one negative.
ROUNDING_MARGIN = 1e-12


def _strides(builder: Any, kind: Any, matrix: Any) -> Any:
    """In bytes. The one that the layout fixes is a constant, which spares the loops registers."""
    strides = cgutils.unpack_tuple(builder, matrix.strides)
    if kind.layout in "CF":
        strides[kind.layout == "C"] = strides[0].type(8)
    return strides


def _tile_code(_: Any, c: Any, a: Any, b: Any, corners: Any, depth: Any) -> Any:
    """c[ci:ci+ROWS, cj:cj+COLUMNS] += a[ai:ai+ROWS, k:k+depth] @ b[k:k+depth, bj:bj+COLUMNS].

    `corners` is (ci, cj, ai, bj, k). The rows of b and c must be contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        arrays = [
            context.make_array(signature.args[i])(context, builder, values[i]) for i in range(3)
        ]
        ci, cj, ai, bj, first = cgutils.unpack_tuple(builder, values[3])
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f64"
        )

        def at(which: int, row: Any, down: int, column: Any, across: int, kind: Any) -> Any:
            strides = _strides(builder, signature.args[which], arrays[which])
            offset = builder.add(
                builder.mul(builder.add(row, row.type(down)), strides[0]),
                builder.mul(builder.add(column, column.type(across)), strides[1]),
            )
            return cgutils.pointer_add(builder, arrays[which].data, offset, kind.as_pointer())

        sums = {
            (i, j): cgutils.alloca_once_value(builder, vector(None))
            for i in range(ROWS)
            for j in (0, LANES)
        }
        with cgutils.for_range(builder, values[4]) as loop:
            k = builder.add(first, loop.index)
            right = {j: builder.load(at(2, k, 0, bj, j, vector), align=8) for j in (0, LANES)}
            for i in range(ROWS):
                scalar = builder.load(at(1, ai, i, k, 0, ir.DoubleType()))
                left = builder.insert_element(vector(None), scalar, index(0))
                left = builder.shuffle_vector(left, left, ir.VectorType(index, LANES)(None))
                for j, operand in right.items():
                    total = builder.call(multiply_add, [left, operand, builder.load(sums[i, j])])
                    builder.store(total, sums[i, j])
        for (i, j), total in sums.items():
            target = at(0, ci, i, cj, j, vector)
            result = builder.fadd(builder.load(target, align=8), builder.load(total))
            builder.store(result, target, align=8)

    return types.void(c, a, b, types.UniTuple(types.intp, 5), types.intp), generate


def _turn_code(_: Any, target: Any, source: Any, corners: Any, factor: Any) -> Any:
    """target[ti:ti+SQUARE, tj:tj+SQUARE] = factor · source[si:si+SQUARE, sj:sj+SQUARE]ᵀ.

    `corners` is (ti, tj, si, sj). The rows of both must be contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), SQUARE), ir.IntType(32)
        corner = cgutils.unpack_tuple(builder, values[2])

        def row(which: int, down: int) -> Any:
            array = context.make_array(signature.args[which])(context, builder, values[which])
            top, left = corner[2 * which : 2 * which + 2]
            place = builder.add(top, top.type(down)), left
            offsets = map(builder.mul, place, _strides(builder, signature.args[which], array))
            return cgutils.pointer_add(
                builder, array.data, builder.add(*offsets), vector.as_pointer()
            )

        rows = [builder.load(row(1, i), align=8) for i in range(SQUARE)]
        for j in range(SQUARE):
            column = vector(None)
            for i in range(SQUARE):
                element = builder.fmul(builder.extract_element(rows[i], index(j)), values[3])
                column = builder.insert_element(column, element, index(i))
            builder.store(column, row(0, j), align=8)

    return types.void(target, source, types.UniTuple(types.intp, 4), types.float64), generate


def _prefetch_code(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to bring matrix[row, column] from main memory. It may lie beyond the matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        down, across = map(builder.mul, values[1:], cgutils.unpack_tuple(builder, array.strides))
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = cgutils.pointer_add(builder, array.data, builder.add(down, across), pointer)
        prefetch = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [pointer, *[flag] * 3]),
            "llvm.prefetch.p0",
        )
        builder.call(prefetch, [address, flag(0), flag(2), flag(1)])  # data, to the second level

    return types.void(matrix, types.intp, types.intp), generate


def _take_code(_: Any, counter: Any) -> Any:
    """counter[0], raised by one atomically. Threads take pixels so, and a slow one takes fewer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        one = context.get_constant(types.intp, 1)
        return builder.atomic_rmw("add", array.data, one, "monotonic")

    return types.intp(counter), generate


# Each is called without the first argument, which is numba's.
_add_tile: Any = intrinsic(_tile_code)
_turn_square: Any = intrinsic(_turn_code)
_prefetch: Any = intrinsic(_prefetch_code)
_take: Any = intrinsic(_take_code)


@njit
def _aligned(shape: tuple[int, ...]) -> FloatArray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = 1
    for length in shape:
        size *= length
    spare = np.zeros(size + LINE)
    start = -np.intp(spare.ctypes.data) % CACHE_LINE_BYTES // 8
    return spare[start : start + size].reshape(shape)


@njit
def _padded(frames: int) -> int:
    """A width that any tile fits in, and whose rows do not all fall in the same sets of a cache."""
    return (frames + ROWS + COLUMNS - 1) // COLUMNS * COLUMNS


@njit
def _transpose(target: FloatArray, source: FloatArray) -> None:
    """Into the corner of `target`."""
    rows, columns = source.shape
    whole_rows, whole_columns = rows - rows % SQUARE, columns - columns % SQUARE
    for i in range(0, whole_rows, SQUARE):
        for j in range(0, whole_columns, SQUARE):
            _turn_square(target, source, (j, i, i, j), 1.0)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[j, i] = source[i, j]


@njit
def _copy(target: FloatArray, source: FloatArray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target[i, j] = source[i, j]


@njit
def _symmetric_product(P: FloatArray, Ht: FloatArray, PHt: FloatArray, frames: int) -> None:
    """PHt += P·Ht. Each element below the diagonal serves twice, as itself and as its mirror."""
    mirrored = P.T
    for top in range(0, len(P), PANEL):
        bottom = min(top + PANEL, len(P))
        for i in range(top, bottom, ROWS):
            for t in range(0, frames, COLUMNS):
                _add_tile(PHt, P, Ht, (i, t, i, t, 0), i + ROWS)
        for i in range(0, bottom - ROWS, ROWS):
            first = max(top, i + ROWS)
            # This half works in the cache, so the next panel is fetched meanwhile, row by row.
            last = min(bottom + (i + ROWS) * PANEL // bottom, len(P))
            for row in range(bottom + i * PANEL // bottom, last):
                for column in range(0, row + ROWS, LINE):
                    _prefetch(P, row, column)
            for t in range(0, frames, COLUMNS):
                _add_tile(PHt, mirrored, Ht, (i, t, i, t, first), bottom - first)


@threaded
def project(
    P: FloatArray, H: FloatArray, transposed: bool, cross: FloatArray, S: FloatArray, threads: int
) -> None:
    """cross = P·Hᵀ and S = H·P·Hᵀ. If `transposed`, Hᵀ is given, and may be `cross` itself."""
    pixels, states, frames = cross.shape
    width = _padded(frames)
    taken = np.zeros(1, np.intp)
    for _thread in prange(threads):
        Ht, PHt = _aligned((P.shape[1], width)), _aligned((P.shape[1], width))
        square, scale = np.empty((width, width)), np.empty(frames)
        for _turn in range(pixels):
            pixel = _take(taken)
            if pixel >= pixels:
                break
            PHt.fill(0.0)
            square.fill(0.0)
            scale.fill(0.0)
            if transposed:
                _copy(Ht, H[pixel], states, frames)
            else:
                _transpose(Ht, H[pixel])
            _symmetric_product(P[pixel], Ht, PHt, frames)
            for i in range(0, frames, ROWS):
                for t in range(0, min(i + ROWS, frames), COLUMNS):
                    _add_tile(square, Ht.T, PHt, (i, t, i, t, 0), states)
            _copy(cross[pixel], PHt, states, frames)
            for k in range(states):
                variance = P[pixel, k, k]
                for t in range(frames):
                    scale[t] += Ht[k, t] * Ht[k, t] * variance
            for i in range(frames):
                for t in range(i):
                    S[pixel, i, t] = S[pixel, t, i] = square[i, t]
                S[pixel, i, i] = square[i, i] + ROUNDING_MARGIN * scale[i]


@njit(error_model="numpy")
def _whitener(S: FloatArray, r: FloatArray, U: FloatArray, inverse: FloatArray) -> bool:
    """inverse = U⁻¹, where S = Uᵀ·U over the frames that are not missing. False if it has none."""
    frames = len(r)
    inverse.fill(0.0)
    for i in range(frames):
        for j in range(i, frames):
            U[i, j] = S[i, j] if np.isfinite(r[i]) and np.isfinite(r[j]) else 1.0 * (i == j)
        row = U[i, i:frames]
        for k in range(i):
            above = U[k, i:frames]
            factor = above[0]
            for j in range(len(row)):
                row[j] -= factor * above[j]
        if not 0 < row[0] < np.inf:
            return False
        factor = 1 / np.sqrt(row[0])
        for j in range(len(row)):
            row[j] *= factor
    for i in range(frames - 1, -1, -1):
        if np.isfinite(r[i]):
            inverse[i, i] = 1 / U[i, i]
            for k in range(i + 1, frames):
                factor, row, below = U[i, k] / U[i, i], inverse[i, k:frames], inverse[k, k:frames]
                for j in range(len(row)):
                    row[j] -= factor * below[j]
    return True


@njit(fastmath={"reassoc", "contract"})
def _dot(longer: FloatArray, shorter: FloatArray) -> float:
    total = 0.0
    for i in range(len(shorter)):
        total += longer[i] * shorter[i]
    return total


@njit
def _downdate(P: FloatArray, W: FloatArray, frames: int, minus_Wt: FloatArray) -> None:
    """P −= W·Wᵀ. `minus_Wt[tiles, frames, COLUMNS]` is room for −Wᵀ, cut into tiles."""
    for k in range(0, len(W), SQUARE):
        for t in range(0, frames, SQUARE):
            _turn_square(minus_Wt[k // COLUMNS], W, (t, k % COLUMNS, k, t), -1.0)
    for i in range(0, len(P), ROWS):
        for k in range(i, i + ROWS):
            P[k, k] *= 1 + ROUNDING_MARGIN
        for j in range(0, i + ROWS, COLUMNS):
            for row in range(i + ROWS, i + 2 * ROWS):  # the tile below is wanted soon
                for column in range(j, j + COLUMNS, LINE):
                    _prefetch(P, row, column)
            _add_tile(P, W, minus_Wt[j // COLUMNS], (i, j, i, 0, 0), frames)


@threaded
def absorb(
    x: FloatArray,
    P: FloatArray,
    cross: FloatArray,
    S: FloatArray,
    r: FloatArray,
    z: FloatArray,
    threads: int,
) -> None:
    """With S = Uᵀ·U, W = cross·U⁻¹ and z = U⁻ᵀ·r: x += W·z and P −= W·Wᵀ."""
    pixels, states, frames = cross.shape
    rows, width = P.shape[1], _padded(frames)
    taken = np.zeros(1, np.intp)
    for _thread in prange(threads):
        U, inverse = _aligned((width, width)), _aligned((width, width))
        PHt, W = _aligned((rows, width)), _aligned((P.shape[2], width))
        minus_Wt = _aligned((P.shape[2] // COLUMNS, -(-frames // SQUARE) * SQUARE, COLUMNS))
        whitened = np.empty(frames)
        for _turn in range(pixels):
            pixel = _take(taken)
            if pixel >= pixels:
                break
            z[pixel].fill(np.nan)
            if not _whitener(S[pixel], r[pixel], U, inverse):
                continue
            _copy(PHt, cross[pixel], states, frames)
            for t in range(frames):
                if not inverse[t, t]:
                    PHt[:, t].fill(0.0)
            W.fill(0.0)
            for i in range(0, rows, ROWS):
                for t in range(0, frames, COLUMNS):
                    _add_tile(W, PHt, inverse, (i, t, i, t, 0), min(t + COLUMNS, frames))
            for t in range(frames):
                whitened[t] = 0.0
                for j in range(t + 1):
                    whitened[t] += inverse[j, t] * r[pixel, j] if inverse[j, j] else 0.0
                if inverse[t, t]:
                    z[pixel, t] = whitened[t]
            for k in range(states):
                x[pixel, k] += _dot(W[k], whitened)
            _downdate(P[pixel], W, frames, minus_Wt)

"""The primitives that are knowingly left to XLA.

Any other that the compiler has no rule for is a surprise, most likely from a newer JAX. It can take
every model off the fast path, so it deserves a warning.
"""

_NAMES = """
    acospi approx_top_k asinpi atan2pi atanpi bessel_i0e bessel_i1e check cholesky cholesky_update
    clz complex conj conv_general_dilated cospi cumlogsumexp cummax cummin cumprod cumsum
    custom_linear_solve custom_vmap_call debug_callback debug_print eig eigh exp2m1 ffi_call fft
    geqp3 geqrf hessenberg householder_product igamma igamma_grad_a igammac imag io_callback
    linear_call log2p1 lu lu_pivots_to_permutation nextafter optimization_barrier ormqr
    platform_index population_count pure_callback qr random_bits random_fold_in random_gamma
    random_seed random_split random_unwrap random_wrap real reduce reduce_precision reduce_window
    reduce_window_max reduce_window_min reduce_window_sum reduce_xor regularized_incomplete_beta
    scan scatter-add scatter-max scatter-min scatter-mul scatter-sub schur select_and_gather_add
    select_and_scatter_add shift_left shift_right_arithmetic shift_right_logical sinpi sort svd
    symmetric_product tanpi threefry2x32 top_k triangular_solve tridiagonal tridiagonal_solve zeta
"""
LEFT_TO_XLA = frozenset(_NAMES.split())

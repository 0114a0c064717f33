/* Dense factors A = L V^T with two lower triangles, each stored as a Cholesky factor is.

   So the same sweeps solve with A and with its transpose. No rows are exchanged: the pivots do not
   depend on how the equations are scaled, and they stay away from zero if A has a definite
   symmetric part, or is block triangular with such blocks. */

/* The determinant's sign, or 0 if a pivot is zero or not finite. */
VECTORISED static int factor_lu_and_invert(int n, double *a, double *v, size_t ld) {
  int sign = 1;
  for (int j = 0; j < n; j++) {
    double *column = a + j * ld, *twin = v + j * ld;
    if (column[j] == 0 || !isfinite(column[j])) return 0;
    twin[j] = 1 / sqrt(fabs(column[j]));
    column[j] = copysign(twin[j], column[j]);
    sign = column[j] < 0 ? -sign : sign;
    for (int i = j + 1; i < n; i++) {
      column[i] *= twin[j];
      twin[i] = a[i * ld + j] * column[j];
    }
    for (int k = j + 1; k < n; k++) axpy(n - j - 1, -twin[k], column + j + 1, a + k * ld + j + 1);
  }
  invert_triangle(n, a, ld);
  invert_triangle(n, v, ld);
  return sign;
}

/* Eliminate the first p of p + r variables, and return the sign of their block's determinant.

   `a` has the first p columns and gets L's, and `v` gets V's. `rest` has the other columns, whose
   last r rows become the Schur complement. All three have the leading dimension ld. */
static int eliminate_lu(int p, int r, double *a, double *v, double *rest, size_t ld) {
  int sign, h = leading_half(p);
  if (p <= DIAGONAL_BLOCK) sign = factor_lu_and_invert(p, a, v, ld);
  else if ((sign = eliminate_lu(h, p - h, a, v, a + h * ld, ld)))
    sign *= eliminate_lu(p - h, 0, a + h * ld + h, v + h * ld + h, NULL, ld);
  if (sign == 0 || r == 0) return sign;
  for (int first = 0; first < r; first += 8)
    for (int j = 0; j < p; j++)
      for (int i = first; i < r && i < first + 8; i++) v[j * ld + p + i] = rest[i * ld + j];
  solve_right('T', r, p, v, ld, a + p, ld);
  solve_right('T', r, p, a, ld, v + p, ld);
  gemm('N', 'T', r, r, p, -1, a + p, ld, v + p, ld, 1, rest + p, ld);
  return sign;
}

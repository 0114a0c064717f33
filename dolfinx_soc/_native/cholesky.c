/* Dense Cholesky factors whose small diagonal blocks are stored inverted.

   At the sizes of our fronts, OpenBLAS multiplies by a triangle three times as fast as it solves
   with one. Inverting only small blocks keeps the accuracy of a solve. */

enum { DIAGONAL_BLOCK = 24 };

/* Where to split n columns: at half of them, rounded up to a multiple of 8. */
static int leading_half(int n) { return (n / 2 + 7) / 8 * 8; }

/* B = B op(L)^-1, for B of m x n. */
static void solve_right(char transpose, int m, int n, const double *l, int ldl, double *b,
                        int ldb) {
  double one = 1;
  if (n <= DIAGONAL_BLOCK) {
    if (m > 0) dtrmm("R", "L", &transpose, "N", &m, &n, &one, l, &ldl, b, &ldb);
    return;
  }
  int h = leading_half(n);
  const double *l2 = l + (size_t)h * ldl + h;
  double *b2 = b + (size_t)h * ldb;
  if (transpose == 'T') {
    solve_right('T', m, h, l, ldl, b, ldb);
    gemm('N', 'T', m, n - h, h, -1, b, ldb, l + h, ldl, 1, b2, ldb);
    solve_right('T', m, n - h, l2, ldl, b2, ldb);
  } else {
    solve_right('N', m, n - h, l2, ldl, b2, ldb);
    gemm('N', 'N', m, h, n - h, -1, b2, ldb, l + h, ldl, 1, b, ldb);
    solve_right('N', m, h, l, ldl, b, ldb);
  }
}

/* Invert a small lower triangle in place, whose diagonal holds the reciprocals already. */
VECTORISED static void invert_triangle(int n, double *a, size_t lda) {
  for (int j = n - 2; j >= 0; j--) {
    double *column = a + j * lda, sum[DIAGONAL_BLOCK] = {0};
    for (int k = j + 1; k < n; k++) axpy(n - k, -column[j] * column[k], a + k * lda + k, sum + k);
    memcpy(column + j + 1, sum + j + 1, (n - j - 1) * sizeof(double));
  }
}

/* Replace the lower triangle of a small block by the inverse of its Cholesky factor. */
VECTORISED static int factor_and_invert(int n, double *a, size_t lda) {
  for (int j = 0; j < n; j++) {
    double *column = a + j * lda;
    for (int k = 0; k < j; k++) axpy(n - j, -a[k * lda + j], a + k * lda + j, column + j);
    if (!(column[j] > 0)) return NOT_POSITIVE;
    column[j] = 1 / sqrt(column[j]);
    for (int i = j + 1; i < n; i++) column[i] *= column[j];
  }
  invert_triangle(n, a, lda);
  return OK;
}

/* Factor a lower triangle in place. Its diagonal then holds the reciprocal pivots. */
static int cholesky(int n, double *a, int lda) {
  if (n <= DIAGONAL_BLOCK) return factor_and_invert(n, a, lda);
  int h = leading_half(n);
  double *a2 = a + (size_t)h * lda + h;
  if (cholesky(h, a, lda) != OK) return NOT_POSITIVE;
  solve_right('T', n - h, h, a, lda, a + h, lda);
  downdate(n - h, h, a + h, lda, a2, lda);
  return cholesky(n - h, a2, lda);
}

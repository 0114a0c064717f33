/* SciPy's BLAS and LAPACK, bound at run time so that nothing needs linking. */

static void (*dgemm)(char *, char *, int *, int *, int *, double *, const double *, int *,
                     const double *, int *, double *, double *, int *);
static void (*dgemv)(char *, int *, int *, double *, const double *, int *, const double *, int *,
                     double *, double *, int *);
static void (*dsyrk)(char *, char *, int *, int *, double *, const double *, int *, double *,
                     double *, int *);
static void (*dtrmm)(char *, char *, char *, char *, int *, int *, double *, const double *, int *,
                     double *, int *);
static void (*dpbtrf)(char *, int *, int *, double *, int *, int *);

/* Take the routines' addresses, in the order of _ROUTINES in loader.py. */
void bind_blas(void **routines) {
  dgemm = routines[0], dgemv = routines[1], dsyrk = routines[2], dtrmm = routines[3];
  dpbtrf = routines[4];
}

/* A VECTORISED function is compiled with and without AVX2. The choice is made at run time, since
   a cache may be shared by machines with different processors. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12 /* which can ask for fused multiplications too */
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#endif
#else
#define VECTORISED
#endif

/* A pivot this far below its diagonal entry is rounding: the matrix is singular. */
static const double SMALLEST_PIVOT = 1e-7;

/* C = alpha op(A) op(B) + beta C, column-major. */
static void gemm(char ta, char tb, int m, int n, int k, double alpha, const double *a, int lda,
                 const double *b, int ldb, double beta, double *c, int ldc) {
  if (m == 0 || n == 0) return;
  lda = lda ? lda : 1, ldb = ldb ? ldb : 1;
  dgemm(&ta, &tb, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc);
}

/* y -= A x, for A of m x n, column-major. */
static void subtract_product(int m, int n, const double *a, const double *x, int stride,
                             double *y) {
  double alpha = -1, beta = 1;
  int one = 1;
  if (m > 0 && n > 0) dgemv("N", &m, &n, &alpha, a, &m, x, &stride, &beta, y, &one);
}

/* C -= A A^T on the lower triangle, for A of n x k. */
static void downdate(int n, int k, const double *a, int lda, double *c, int ldc) {
  double minus_one = -1, one = 1;
  if (n > 0) dsyrk("L", "N", &n, &k, &minus_one, a, &lda, &one, c, &ldc);
}

/* y += a x. */
static inline void axpy(int n, double a, const double *restrict x, double *restrict y) {
  for (int i = 0; i < n; i++) y[i] += a * x[i];
}

static inline double dot(int n, const double *x, const double *y) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int i = 0; i < n; i++) sum += x[i] * y[i];
  return sum;
}

/* Prefetch the memory one page beyond a row. A product with one vector is bound by memory, and
   the hardware's own prefetching, on which BLAS relies, stops at each page. */
static inline void prefetch(const double *row, int width) {
  for (int f = 0; f < width; f += 8) __builtin_prefetch(row + f + 512);
}

/* A parametric model's small matrix: the sum of its terms, a multifrontal factor, and its sweeps.

   The factor is L V^T, where V is L itself for a symmetric matrix.

   Vectors come `width` at a time, with one row for each variable. The last variable is the
   weight of the Dirichlet values, which is given. */

static inline size_t triangle(int n) { return (size_t)n * (n + 1) / 2; }

/* Where column j of a front is, indexed by the front's rows. */
static inline double *column_of(const small_front *f, double *panel, double *schur, int j) {
  int p = f->num_pivots;
  return j < p ? panel + (size_t)j * (p + f->num_rest) : schur + (size_t)(j - p) * f->num_rest - p;
}

static inline int num_terms(const small_operator *A, int front) {
  return A->first_terms[front + 1] - A->first_terms[front];
}

/* An operator's multiple. With no multiples, the stiffness stands alone. */
static inline double multiple_of(const double *multiples, int i) {
  return multiples ? multiples[i] : i == 0;
}

static int has_finite_factors(const small_system *s, const double *multiples, const double *values) {
  for (int i = 0; i < s->num_operators; i++) {
    const small_operator *A = s->operators + i;
    double multiple = multiple_of(multiples, i);
    for (int b = 0; multiple && b < A->first_terms[s->num_fronts]; b++)
      if (!isfinite(multiple * values[A->factors[b]])) return 0;
  }
  return 1;
}

/* Sum the terms of a cell's front, a column at a time so that it stays in cache. */
VECTORISED static void sum_terms(const small_system *s, const small_front *f, const double *multiples,
                                 double *work) {
  int front = f - s->fronts, size = f->num_pivots + f->num_rest;
  size_t start = 0;
  for (int j = 0; j < size; start += size - j, j++) {
    double *target = column_of(f, work + f->panel, work + f->schur, j) + j;
    memset(target, 0, (size - j) * sizeof(double));
    for (int i = 0; i < s->num_operators; i++) {
      const small_operator *A = s->operators + i;
      const double *entries = A->blocks + A->starts[front] + start, multiple = multiple_of(multiples, i);
      for (int b = A->first_terms[front]; multiple && b < A->first_terms[front + 1]; b++) {
        axpy(size - j, multiple * work[s->values + A->factors[b]], entries, target);
        entries += triangle(size);
      }
    }
  }
}

/* Sum what a front's two children have left, likewise. */
VECTORISED static void sum_children(const small_system *s, const small_front *f, double *work) {
  int size = f->num_pivots + f->num_rest, next[2] = {0};
  for (int j = 0; j < size; j++) {
    double *restrict target = column_of(f, work + f->panel, work + f->schur, j);
    if (j + 2 < f->num_pivots)
      for (int i = j + 2; i < size; i += 8) __builtin_prefetch(target + 2 * size + i, 1);
    memset(target + j, 0, (size - j) * sizeof(double));
    for (int c = 0; c < 2; c++) {
      const small_front *child = s->fronts + f->children[c];
      const int *places = s->places + child->rest;
      int n = child->num_rest, from = next[c];
      if (from == n || places[from] != j) continue;
      const double *source = work + child->schur + (size_t)from * n;
#pragma GCC unroll 4
      for (int i = from; i < n; i++) target[places[i]] += source[i];
      next[c]++;
    }
  }
}

/* Where column j of a front of an LU factor is. */
static inline double *whole_column(const small_front *f, double *work, int j) {
  size_t size = f->num_pivots + f->num_rest;
  return j < f->num_pivots ? work + f->panel + j * size : work + f->schur + (j - f->num_pivots) * size;
}

/* As `sum_terms`, for an LU factor. No block is packed. */
VECTORISED static void sum_whole_terms(const small_system *s, const small_front *f,
                                       const double *multiples, double *work) {
  size_t front = f - s->fronts, size = f->num_pivots + f->num_rest;
  for (size_t j = 0; j < size; j++) {
    double *target = whole_column(f, work, j);
    memset(target, 0, size * sizeof(double));
    for (int i = 0; i < s->num_operators; i++) {
      const small_operator *A = s->operators + i;
      const double *entries = A->blocks + A->starts[front] + j * size, multiple = multiple_of(multiples, i);
      for (int b = A->first_terms[front]; multiple && b < A->first_terms[front + 1]; b++) {
        axpy(size, multiple * work[s->values + A->factors[b]], entries, target);
        entries += size * size;
      }
    }
  }
}

/* As `sum_children`, for an LU factor. */
VECTORISED static void sum_whole_children(const small_system *s, const small_front *f, double *work) {
  int size = f->num_pivots + f->num_rest, next[2] = {0};
  for (int j = 0; j < size; j++) {
    double *restrict target = whole_column(f, work, j);
    memset(target, 0, size * sizeof(double));
    for (int c = 0; c < 2; c++) {
      const small_front *child = s->fronts + f->children[c];
      const int *places = s->places + child->rest;
      if (next[c] == child->num_rest || places[next[c]] != j) continue;
      const double *source = whole_column(child, work, child->num_pivots + next[c]++) + child->num_pivots;
#pragma GCC unroll 4
      for (int i = 0; i < child->num_rest; i++) target[places[i]] += source[i];
    }
  }
}

/* The fronts up to this one stand for the problem on a part of the domain, with its outside held.
   If that has a negative determinant, then a mode of it grows, and the factor is refused. */
static int eliminate_whole_front(const small_front *f, double *work) {
  size_t p = f->num_pivots, size = p + f->num_rest;
  double *panel = work + f->panel;
  if (p == 0) return OK;
  return eliminate_lu(p, f->num_rest, panel, panel + p * size, work + f->schur, size) > 0 ? OK : NOT_POSITIVE;
}

static int factor_whole_fronts(const small_system *s, const double *multiples, double *work) {
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    if (f->children[0] < 0) sum_whole_terms(s, f, multiples, work);
    else sum_whole_children(s, f, work);
    if (eliminate_whole_front(f, work) != OK) return NOT_POSITIVE;
  }
  return OK;
}

static int factor_packed_fronts(const small_system *s, const double *multiples, double *work) {
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int p = f->num_pivots, size = p + f->num_rest;
    double *panel = work + f->panel;
    if (f->children[0] < 0) sum_terms(s, f, multiples, work);
    else sum_children(s, f, work);
    if (p == 0) continue;
    if (cholesky(p, panel, size) != OK) return NOT_POSITIVE;
    solve_right('T', f->num_rest, p, panel, size, panel + p, size);
    downdate(f->num_rest, p, panel + p, size, work + f->schur, f->num_rest);
  }
  return OK;
}

/* x = L^-1 x and x = L^-T x for one vector, which BLAS would take longer to call than to do. */
VECTORISED static void forward_one(int n, const double *l, size_t ld, double *x) {
  if (n <= DIAGONAL_BLOCK) {
    for (int j = n - 1; j >= 0; j--) {
      axpy(n - j - 1, x[j], l + j * ld + j + 1, x + j + 1);
      x[j] *= l[j * ld + j];
    }
    return;
  }
  int h = leading_half(n);
  forward_one(h, l, ld, x);
  for (int j = 0; j < h; j++) axpy(n - h, -x[j], l + j * ld + h, x + h);
  forward_one(n - h, l + h * ld + h, ld, x + h);
}

VECTORISED static void backward_one(int n, const double *l, size_t ld, double *x) {
  if (n <= DIAGONAL_BLOCK) {
    for (int j = 0; j < n; j++) x[j] = dot(n - j, l + j * ld + j, x + j);
    return;
  }
  int h = leading_half(n);
  backward_one(n - h, l + h * ld + h, ld, x + h);
  for (int j = 0; j < h; j++) x[j] -= dot(n - h, l + j * ld + h, x + h);
  backward_one(h, l, ld, x);
}

/* A front's columns of L, or those of V. */
static inline const double *panel_of(const small_system *s, const small_front *f, const double *work,
                                     int is_second) {
  size_t length = (size_t)f->num_pivots * (f->num_pivots + f->num_rest);
  return work + f->panel + (is_second && !s->is_symmetric ? length : 0);
}

/* x = L^-1 x, or for the transposed matrix V^-1 x. The last variable is left with no meaning. */
VECTORISED void forward_small(const small_system *s, const double *work, int width, double *x,
                              double *scratch, int is_transposed) {
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int p = f->num_pivots, r = f->num_rest, size = p + r;
    const double *panel = panel_of(s, f, work, is_transposed);
    double *own = x + (size_t)f->first_pivot * width;
    if (p == 0) continue;
    if (width == 1) {
      forward_one(p, panel, size, own);
      memset(scratch, 0, r * sizeof(double));
      for (int j = 0; j < p; j++) axpy(r, own[j], panel + (size_t)j * size + p, scratch);
    } else {
      solve_right('T', width, p, panel, size, own, width);
      gemm('N', 'T', width, r, p, 1, own, width, panel + p, size, 0, scratch, width);
    }
    for (int i = 0; i < r; i++)
      axpy(width, -1, scratch + (size_t)i * width, x + (size_t)s->variables[f->rest + i] * width);
  }
}

/* x = V^-T x, or for the transposed matrix L^-T x, where the last variable is given. */
VECTORISED void backward_small(const small_system *s, const double *work, int width, double *x,
                               double *scratch, int is_transposed) {
  for (const small_front *f = s->fronts + s->num_fronts - 1; f >= s->fronts; f--) {
    int p = f->num_pivots, r = f->num_rest, size = p + r;
    const double *panel = panel_of(s, f, work, !is_transposed);
    double *own = x + (size_t)f->first_pivot * width;
    if (p == 0) continue;
    for (int i = 0; i < r; i++)
      for (int k = 0; k < width; k++)
        scratch[(size_t)i * width + k] = x[(size_t)s->variables[f->rest + i] * width + k];
    if (width == 1) {
      for (int j = 0; j < p; j++) own[j] -= dot(r, panel + (size_t)j * size + p, scratch);
      backward_one(p, panel, size, own);
    } else {
      gemm('N', 'N', width, p, r, -1, scratch, width, panel + p, size, 1, own, width);
      solve_right('N', width, p, panel, size, own, width);
    }
  }
}

/* Solve for some loads in place, with one weight of the Dirichlet values for all. */
static void substitute_small(const small_system *s, const double *work, int width, double lifted,
                             double *x, double *scratch, int is_transposed) {
  forward_small(s, work, width, x, scratch, is_transposed);
  for (int k = 0; k < width; k++) x[(size_t)(s->size - 1) * width + k] = lifted;
  backward_small(s, work, width, x, scratch, is_transposed);
}

/* Factor a combination of the operators, or with no multiples the stiffness, into the work array. */
int factor_small(const small_system *s, const double *mu, const double *multiples, double *work) {
  int flag = 0;
  for (int i = 0; i < s->tape.num_parameters; i++) {
    if (!isfinite(mu[i])) return NOT_FINITE;
    if (mu[i] < s->low[i] || mu[i] > s->high[i]) flag = OUTSIDE;
  }
  run_tape(&s->tape, mu, work + s->values);
  if (!has_finite_factors(s, multiples, work + s->values)) return flag | NOT_FINITE;
  return flag | (s->is_symmetric ? factor_packed_fronts : factor_whole_fronts)(s, multiples, work);
}

/* A parametric model's small system: the sum of its terms, and a multifrontal Cholesky solve.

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

static int factor_fronts(const small_system *s, const double *multiples, double *work) {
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

/* x = L^-1 x. The last variable is left with no meaning. */
VECTORISED void forward_small(const small_system *s, const double *work, int width, double *x,
                              double *scratch) {
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int p = f->num_pivots, r = f->num_rest, size = p + r;
    const double *panel = work + f->panel;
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

/* x = L^-T x, where the last variable is given. */
VECTORISED void backward_small(const small_system *s, const double *work, int width, double *x,
                               double *scratch) {
  for (const small_front *f = s->fronts + s->num_fronts - 1; f >= s->fronts; f--) {
    int p = f->num_pivots, r = f->num_rest, size = p + r;
    const double *panel = work + f->panel;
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
                             double *x, double *scratch) {
  forward_small(s, work, width, x, scratch);
  for (int k = 0; k < width; k++) x[(size_t)(s->size - 1) * width + k] = lifted;
  backward_small(s, work, width, x, scratch);
}

/* Set x to the ports' vectors; or with weights, one row for each port, to their mixtures. */
static int spread_ports(const small_system *s, const small_ports *ports, const double *values,
                        const double *weights, int width, double *x) {
  double total = 0;
  memset(x, 0, (size_t)s->size * width * sizeof(double));
  for (int e = 0; e < ports->num_entries; e++) {
    const int *index = ports->indices + 3 * e;
    double entry = values[index[2]] * ports->entries[e], *row = x + (size_t)index[0] * width;
    total += 0 * entry;
    if (weights) axpy(width, entry, weights + (size_t)index[1] * width, row);
    else row[index[1]] += entry;
  }
  return total == 0 ? OK : NOT_FINITE;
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
  return flag | factor_fronts(s, multiples, work);
}

/* Leave the inputs' solutions in the work array. */
static int solve_inputs(const small_system *s, const double *mu, double *work) {
  double *x = work + s->solutions;
  int status = factor_small(s, mu, NULL, work);
  if (status & ~OUTSIDE) return status;
  if (spread_ports(s, &s->inputs, work + s->values, NULL, s->inputs.count, x) != OK) return NOT_FINITE;
  substitute_small(s, work, s->inputs.count, 1, x, work + s->scratch);
  return status;
}

int evaluate_small(const small_system *s, const double *mu, int count, double *work, double *y) {
  const double *values = work + s->values, *x = work + s->solutions;
  size_t width = s->inputs.count, size = width * s->outputs.count;
  int flags = 0;
  for (int row = 0; row < count; row++, mu += s->tape.num_parameters, y += size) {
    if ((flags |= solve_inputs(s, mu, work)) & ~OUTSIDE) return flags;
    memset(y, 0, size * sizeof(double));
    for (int e = 0; e < s->outputs.num_entries; e++) {
      const int *index = s->outputs.indices + 3 * e;
      double entry = values[index[2]] * s->outputs.entries[e];
      axpy(width, entry, x + index[0] * width, y + index[1] * width);
    }
    for (size_t k = 0; k < size; k++)
      if (!isfinite(y[k])) return NOT_FINITE;
  }
  return flags;
}

/* A front's rows of some vectors, side by side. */
static void gather_front(const small_system *s, const small_front *f, const double *x, size_t width,
                         double *out) {
  memcpy(out, x + f->first_pivot * width, f->num_pivots * width * sizeof(double));
  out += f->num_pivots * width;
  for (int i = 0; i < f->num_rest; i++)
    for (size_t k = 0; k < width; k++) out[i * width + k] = x[s->variables[f->rest + i] * width + k];
}

/* Subtract z·Kx from the derivative by each term's factor, summed over the vectors. */
VECTORISED static void contract_summed(const small_system *s, const small_front *f, int width,
                                       const double *z, const double *x, double *scratch,
                                       double *derivatives) {
  const small_operator *K = s->operators;
  int front = f - s->fronts, size = f->num_pivots + f->num_rest;
  double *square = scratch + triangle(size), *packed = scratch;
  if (width > 1) gemm('T', 'N', size, size, width, 1, z, width, x, width, 0, square, size);
  for (int j = 0; j < size; packed += size - j, j++) {
    if (width == 1)
      for (int i = j; i < size; i++) packed[i - j] = z[i] * x[j] + z[j] * x[i];
    else
      for (int i = j; i < size; i++)
        packed[i - j] = square[(size_t)j * size + i] + square[(size_t)i * size + j];
    packed[0] /= 2;
  }
  const double *entries = K->blocks + K->starts[front];
  for (int b = K->first_terms[front]; b < K->first_terms[front + 1]; b++, entries += triangle(size))
    derivatives[K->factors[b]] -= dot(triangle(size), entries, scratch);
}

/* The same for each pair of an adjoint and a solution. */
static void contract_pairs(const small_system *s, const small_front *f, const double *z,
                           const double *x, double *scratch, double *derivatives) {
  const small_operator *K = s->operators;
  int front = f - s->fronts, size = f->num_pivots + f->num_rest;
  int m = s->outputs.count, n = s->inputs.count;
  double *square = scratch, *product = scratch + (size_t)size * size;
  const double *entry = K->blocks + K->starts[front];
  for (int b = K->first_terms[front]; b < K->first_terms[front + 1]; b++) {
    for (size_t j = 0; j < (size_t)size; j++)
      for (size_t i = j; i < (size_t)size; i++)
        square[j * size + i] = square[i * size + j] = *entry++;
    gemm('N', 'N', n, size, size, 1, x, n, square, size, 0, product, n);
    gemm('N', 'T', n, m, size, -1, product, n, z, m, 1, derivatives + (size_t)K->factors[b] * m * n, n);
  }
}

/* With K z = C, the derivative of y = C·x is C'·x + z·(B' - K'x). */
static void add_port_terms(const small_system *s, const double *weights, const double *z,
                           const double *x, double *derivatives) {
  size_t m = s->outputs.count, n = s->inputs.count;
  for (int e = 0; e < s->inputs.num_entries; e++) {
    const int *index = s->inputs.indices + 3 * e;
    double entry = s->inputs.entries[e];
    if (weights) derivatives[index[2]] += entry * z[index[0] * n + index[1]];
    for (size_t o = 0; o < m && !weights; o++)
      derivatives[(index[2] * m + o) * n + index[1]] += entry * z[index[0] * m + o];
  }
  for (int e = 0; e < s->outputs.num_entries; e++) {
    const int *index = s->outputs.indices + 3 * e;
    const double *row = x + index[0] * n;
    double entry = s->outputs.entries[e];
    if (weights) derivatives[index[2]] += entry * dot(n, weights + index[1] * n, row);
    else axpy(n, entry, row, derivatives + (index[2] * m + index[1]) * n);
  }
}

static int differentiate(const small_system *s, const double *mu, const double *weights,
                         double *work, double *extra, double *result) {
  const tape *t = &s->tape;
  const double *values = work + s->values, *x = work + s->solutions;
  size_t n = s->inputs.count, width = weights ? s->inputs.count : s->outputs.count;
  size_t pairs = weights ? 1 : width * n, count = first_step(t) + t->num_steps;
  double *z = extra, *derivatives = z + s->size * width, *own_z = derivatives + count * pairs;
  double *own_x = own_z + s->largest * width, *scratch = own_x + s->largest * n;
  int flags = solve_inputs(s, mu, work);
  if (flags & ~OUTSIDE) return flags;
  if (spread_ports(s, &s->outputs, values, weights, width, z) != OK) return NOT_FINITE;
  substitute_small(s, work, width, 0, z, own_z);
  memset(derivatives, 0, count * pairs * sizeof(double));
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    if (num_terms(s->operators, f - s->fronts) == 0) continue;
    gather_front(s, f, z, width, own_z);
    gather_front(s, f, x, n, own_x);
    if (weights) contract_summed(s, f, n, own_z, own_x, scratch, derivatives);
    else contract_pairs(s, f, own_z, own_x, scratch, derivatives);
  }
  add_port_terms(s, weights, z, x, derivatives);
  reverse_tape(t, values, derivatives, pairs);
  for (size_t k = 0; k < pairs; k++)
    for (int i = 0; i < t->num_parameters; i++)
      if (!isfinite(*result++ = derivatives[i * pairs + k])) return NOT_FINITE;
  return flags;
}

/* The derivatives of all the outputs; or with weights, of their sum. */
int differentiate_small(const small_system *s, const double *mu, int count, const double *weights,
                        double *work, double *extra, double *result) {
  size_t pairs = (size_t)s->outputs.count * s->inputs.count, size = s->tape.num_parameters;
  int flags = 0;
  for (int row = 0; row < count && !(flags & ~OUTSIDE); row++)
    flags |= differentiate(s, mu + row * size, weights ? weights + row * pairs : NULL, work, extra,
                           result + row * size * (weights ? 1 : pairs));
  return flags;
}

/* The outputs y = C^T x of a linear parametric model K x = B, and their derivatives. */

/* The columns of a strip of a nonlinear problem's terms. */
enum { TILE = 4 };

static inline int padded(int size) { return (size + TILE - 1) / TILE * TILE; }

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

/* Leave the inputs' solutions in the work array. */
static int solve_inputs(const small_system *s, const double *mu, double *work) {
  double *x = work + s->solutions;
  int status = factor_small(s, mu, NULL, work);
  if (status & ~OUTSIDE) return status;
  if (spread_ports(s, &s->inputs, work + s->values, NULL, s->inputs.count, x) != OK) return NOT_FINITE;
  substitute_small(s, work, s->inputs.count, 1, x, work + s->scratch, 0);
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
  const double *entries = K->blocks + K->starts[front];
  if (!K->is_packed) {
    size_t length = (size_t)size * size;
    gemm('T', 'N', size, size, width, 1, z, width, x, width, 0, scratch, size);
    for (int b = K->first_terms[front]; b < K->first_terms[front + 1]; b++, entries += length)
      derivatives[K->factors[b]] -= dot(length, entries, scratch);
    return;
  }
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
    const double *block = K->is_packed ? square : entry;
    for (size_t j = 0; K->is_packed && j < (size_t)size; j++)
      for (size_t i = j; i < (size_t)size; i++)
        square[j * size + i] = square[i * size + j] = *entry++;
    entry += K->is_packed ? 0 : (size_t)size * size;
    gemm('N', 'T', n, size, size, 1, x, n, block, size, 0, product, n);
    gemm('N', 'T', n, m, size, -1, product, n, z, m, 1, derivatives + (size_t)K->factors[b] * m * n, n);
  }
}

/* With K^T z = C, the derivative of y = C·x is C'·x + z·(B' - K'x). */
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

/* Subtract z·Tx from the row of each term's factor, for `width` vectors z, given each term's Tx.
   Those products are as a residual of Newton's method leaves them, padded to whole tiles. */
VECTORISED void contract_products(const small_system *s, const double *products, int width, const double *z,
                                  double *scratch, double *derivatives) {
  const small_operator *K = s->operators;
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int front = f - s->fronts, size = f->num_pivots + f->num_rest, count = num_terms(K, front);
    double *found = scratch + (size_t)size * width;
    if (count == 0) continue;
    gather_front(s, f, z, width, scratch);
    gemm('N', 'N', width, count, size, 1, scratch, width, products, padded(size), 0, found, width);
    for (int k = 0; k < count; k++)
      axpy(width, -1, found + (size_t)k * width, derivatives + (size_t)K->factors[K->first_terms[front] + k] * width);
    products += (size_t)count * padded(size);
  }
}

/* The derivatives by the first `num_parameters`, where the work array has a factor and solutions.
   A nonlinear problem gives the `products` of its terms with its solution. */
int differentiate_solved(const small_system *s, const double *products, int num_parameters,
                         const double *weights, double *work, double *extra, double *result) {
  const tape *t = &s->tape;
  const double *values = work + s->values, *x = work + s->solutions;
  size_t n = s->inputs.count, width = weights ? s->inputs.count : s->outputs.count;
  size_t pairs = weights ? 1 : width * n, count = first_step(t) + t->num_steps;
  double *z = extra, *derivatives = z + s->size * width, *own_z = derivatives + count * pairs;
  double *own_x = own_z + s->largest * width, *scratch = own_x + s->largest * n;
  if (spread_ports(s, &s->outputs, values, weights, width, z) != OK) return NOT_FINITE;
  substitute_small(s, work, width, 0, z, own_z, 1);
  memset(derivatives, 0, count * pairs * sizeof(double));
  if (products) contract_products(s, products, width, z, own_z, derivatives);
  for (const small_front *f = s->fronts; !products && f < s->fronts + s->num_fronts; f++) {
    if (num_terms(s->operators, f - s->fronts) == 0) continue;
    gather_front(s, f, z, width, own_z);
    gather_front(s, f, x, n, own_x);
    if (weights) contract_summed(s, f, n, own_z, own_x, scratch, derivatives);
    else contract_pairs(s, f, own_z, own_x, scratch, derivatives);
  }
  add_port_terms(s, weights, z, x, derivatives);
  reverse_tape(t, values, derivatives, pairs);
  for (size_t k = 0; k < pairs; k++)
    for (int i = 0; i < num_parameters; i++)
      if (!isfinite(*result++ = derivatives[i * pairs + k])) return NOT_FINITE;
  return OK;
}

/* The derivatives of all the outputs; or with weights, of their sum. */
int differentiate_small(const small_system *s, const double *mu, int count, const double *weights,
                        double *work, double *extra, double *result) {
  size_t pairs = (size_t)s->outputs.count * s->inputs.count, size = s->tape.num_parameters;
  int flags = 0;
  for (int row = 0; row < count && !(flags & ~OUTSIDE); row++)
    if (!((flags |= solve_inputs(s, mu + row * size, work)) & ~OUTSIDE))
      flags |= differentiate_solved(s, NULL, size, weights ? weights + row * pairs : NULL, work, extra,
                                    result + row * size * (weights ? 1 : pairs));
  return flags;
}

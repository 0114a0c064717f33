/* Newton's method for a small problem K(mu, Rx) x = B(mu), whose factors read the solution x.

   With K = sum f T over the terms, the Jacobian is K + sum (Tx)(df/dx)^T. Both parts lie within
   one coarse cell's front. Steps are damped by the natural monotonicity test, which does not
   depend on the scales of the equations: see Deuflhard, Newton Methods for Nonlinear Problems. */

enum { MOST_FACTORS = 30, MOST_STEPS = 100 };
/* A factor is kept if so many more corrections would end the iteration. */
static const int KEPT_FOR = 7;
/* A correction below this share that does not shrink any more is rounding. */
static const double STAGNANT = 1e-7;
static const double LEAST_DAMPING = 1e-3;

static inline double norm_of(const small_system *s, const double *x) {
  return sqrt(dot(s->size - 1, x, x));
}

typedef double tile __attribute__((vector_size(TILE * sizeof(double)), aligned(8), may_alias));

/* Add a strip of f T to a front's sum, and its part of T x to t. Each entry of T is read once.

   The strip is TILE columns from column j on, and `height` rows from row `first` on. It is inlined
   with constant flags, which leaves one loop with no branch and no remainder. */
static inline __attribute__((always_inline)) void
add_strip(int is_single, int is_packed, const void *restrict T, int j, int first, int height, double f,
          const double *restrict x, double *restrict sum, double *restrict t) {
  tile along[TILE] = {0};
  for (int i = 0; i < height; i += TILE) {
    const char *ahead = (const char *)T + i * TILE * (is_single ? sizeof(float) : sizeof(double)) + 4096;
    __builtin_prefetch(ahead);
    if (!is_single) __builtin_prefetch(ahead + 64);
    tile total = *(tile *)(t + first + i), row_values = *(const tile *)(x + first + i);
#pragma GCC unroll 4
    for (int k = 0; k < TILE; k++) {
      const float *singles = (const float *)T + k * height + i;
      tile entries = is_single ? (tile){singles[0], singles[1], singles[2], singles[3]}
                               : *(const tile *)((const double *)T + k * height + i);
      *(tile *)(sum + k * height + i) += f * entries;
      total += x[j + k] * entries;
      if (is_packed) along[k] += row_values * entries;
    }
    *(tile *)(t + first + i) = total;
  }
#define LANE(i) (tile){along[0][i], along[1][i], along[2][i], along[3][i]}
  if (is_packed) *(tile *)(t + j) += (LANE(0) + LANE(1)) + (LANE(2) + LANE(3));
}

/* Sum a front's terms strip by strip, and set t = T x for each. Returns the length of one term. */
VECTORISED static size_t sum_front(const small_feedback *b, int size, int count, const int *factors,
                                   const double *values, const char *T, const double *x, double *sum, double *t) {
  size_t length = 0, bytes = b->is_single ? sizeof(float) : sizeof(double);
  memset(t, 0, (size_t)count * size * sizeof(double));
  for (int j = 0; j < size; j += TILE) {
    int first = b->is_packed ? j : 0, height = size - first;
    double *own = sum + length;
    memset(own, 0, TILE * height * sizeof(double));
    for (int k = 0; k < count; k++, T += TILE * height * bytes) {
      double f = values[factors[k]], *product = t + (size_t)k * size;
      if (b->is_single && b->is_packed) add_strip(1, 1, T, j, first, height, f, x, own, product);
      else if (b->is_single) add_strip(1, 0, T, j, first, height, f, x, own, product);
      else if (b->is_packed) add_strip(0, 1, T, j, first, height, f, x, own, product);
      else add_strip(0, 0, T, j, first, height, f, x, own, product);
    }
    length += TILE * height;
  }
  return length;
}

/* Set residual = B - K x, and keep the tape's values, the fronts' sums and each term's Tx. */
VECTORISED static int find_residual(const small_system *s, const small_feedback *b, const newton_room *room,
                                    const double *x, double *residual) {
  const small_operator *K = s->operators;
  const char *T = b->strips;
  double *values = room->work + s->values, *sum = room->sums, *t = room->products;
  double *own = room->scratch, *forces = own + padded(s->largest);
  for (int i = 0; i < b->num_taps; i++) {
    double tap = 0;
#pragma omp simd reduction(+ : tap)
    for (int e = b->tap_starts[i]; e < b->tap_starts[i + 1]; e++) tap += b->tap_weights[e] * x[b->tap_variables[e]];
    room->parameters[s->tape.num_parameters - b->num_taps + i] = tap;
  }
  run_tape(&s->tape, room->parameters, values);
  if (!has_finite_factors(s, NULL, values)) return NOT_FINITE;
  if (spread_ports(s, &s->inputs, values, NULL, 1, residual) != OK) return NOT_FINITE;
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int front = f - s->fronts, p = f->num_pivots, size = padded(p + f->num_rest), count = num_terms(K, front);
    const int *factors = K->factors + K->first_terms[front];
    if (f->children[0] >= 0) continue;
    memset(own, 0, size * sizeof(double));
    gather_front(s, f, x, 1, own);
    size_t length = sum_front(b, size, count, factors, values, T, own, sum, t);
    T += count * length * (b->is_single ? sizeof(float) : sizeof(double));
    sum += length;
    memset(forces, 0, size * sizeof(double));
    for (int k = 0; k < count; k++, t += size) axpy(size, values[factors[k]], t, forces);
    axpy(p, -1, forces, residual + f->first_pivot);
    for (int i = 0; i < f->num_rest; i++) residual[s->variables[f->rest + i]] -= forces[p + i];
  }
  return OK;
}

/* Set a front to a sum of terms, from its strips. Returns the end of those. */
static const double *unpack_sum(const small_front *f, int is_packed, const double *sum, double *work) {
  int size = f->num_pivots + f->num_rest;
  for (int j = 0; j < padded(size); j++) {
    int first = is_packed ? j / TILE * TILE : 0;
    if (j < size) memcpy(whole_column(f, work, j) + first, sum, (size - first) * sizeof(double));
    sum += padded(size) - first;
  }
  for (int j = 0; is_packed && j < size; j++) {
    double *column = whole_column(f, work, j);
    int first = j / TILE * TILE;
    for (int i = 0; i < first; i++) column[i] = whole_column(f, work, i)[j];
    for (int i = first; i < first + TILE && i < size; i++) column[i] *= 2;
  }
  return sum;
}

/* Each value's derivative by the taps of each colour. No factor reads two taps of one colour. */
static void run_tangents(const tape *t, const small_feedback *b, const double *values, double *tangents) {
  size_t width = b->num_colours, first = first_step(t);
  memset(tangents, 0, (first + t->num_steps) * width * sizeof(double));
  for (int i = 0; i < b->num_taps; i++) tangents[(t->num_parameters - b->num_taps + i) * width + b->colours[i]] = 1;
  for (int i = 0; i < t->num_steps; i++) {
    const int *step = t->steps + 3 * i;
    double slope[2];
    slopes(step[0], values[step[1]], values[step[2]], values[first + i], slope, slope + 1);
    for (int side = 0; side < 2; side++)
      for (size_t k = 0; k < width && slope[side] != 0; k++) {
        double inner = tangents[step[1 + side] * width + k];
        /* A root has no derivative at zero, nor may a branch that is not taken. */
        if (inner != 0 && isfinite(slope[side])) tangents[(first + i) * width + k] += slope[side] * inner;
      }
  }
}

/* Factor the Jacobian at the x of the last residual. */
VECTORISED static int factor_jacobian(const small_system *s, const small_feedback *b, const newton_room *room) {
  const small_operator *K = s->operators;
  const double *sum = room->sums, *t = room->products, *row = b->link_rows;
  double *work = room->work;
  run_tangents(&s->tape, b, work + s->values, room->tangents);
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    int front = f - s->fronts, p = f->num_pivots, size = p + f->num_rest, count = num_terms(K, front);
    if (f->children[0] >= 0) sum_whole_children(s, f, work);
    else {
      sum = unpack_sum(f, b->is_packed, sum, work);
      double *gradients = room->scratch;
      memset(gradients, 0, (size_t)count * size * sizeof(double));
      for (int term = K->first_terms[front], k = 0; k < count; term++, k++)
        for (int link = b->first_links[term]; link < b->first_links[term + 1]; link++, row += size)
          axpy(size, room->tangents[(size_t)K->factors[term] * b->num_colours + b->link_colours[link]], row,
               gradients + (size_t)k * size);
      gemm('N', 'T', size, p, count, 1, t, padded(size), gradients, size, 1, work + f->panel, size);
      gemm('N', 'T', size, size - p, count, 1, t, padded(size), gradients + p, size, 1, work + f->schur, size);
      t += (size_t)count * padded(size);
    }
    if (eliminate_whole_front(f, work) != OK) return NOT_POSITIVE;
  }
  return OK;
}

/* Set the residual at x, and factor the Jacobian there. The room has the parameters. */
int linearize_small(const small_system *s, const small_feedback *b, const newton_room *room,
                    const double *x, double *residual) {
  int status = find_residual(s, b, room, x, residual);
  return status != OK ? status : factor_jacobian(s, b, room);
}

/* The correction that the present factor gives for a residual, and its norm. */
static double correct(const small_system *s, const newton_room *room, const double *residual, double *correction) {
  memcpy(correction, residual, s->size * sizeof(double));
  substitute_small(s, room->work, 1, 0, correction, room->scratch, 0);
  return norm_of(s, correction);
}

/* Solve from a first guess x, in place, until the next correction would be below a `tolerance`.
   That is relative to the solution's norm plus `scale`, which is a typical one. */
int newton_small(const small_system *s, const small_feedback *b, const newton_room *room, double scale,
                 double tolerance, double *x) {
  int n = s->size, factors = 1, is_fresh = 1, status;
  double *residual = room->vectors, *step = residual + n, *trial = step + n, *next = trial + n;
  if ((status = linearize_small(s, b, room, x, residual)) != OK) return status;
  double length = correct(s, room, residual, step), damping = 1;
  for (int turn = 0; turn < MOST_STEPS && isfinite(length); turn++) {
    double size = scale + norm_of(s, x), following = INFINITY;
    for (int i = 0; i < n; i++) trial[i] = x[i] + damping * step[i];
    if (length <= tolerance * size) return memcpy(x, trial, n * sizeof(double)), OK;
    if (find_residual(s, b, room, trial, residual) == OK) following = correct(s, room, residual, next);
    double rate = following / length;
    if (!(rate < 1 - damping / 4) && length <= STAGNANT * size) return OK;
    if (!(rate < 1 - damping / 4) && is_fresh) {
      /* What is left beyond the linear prediction tells how far that holds. */
      axpy(n, damping - 1, step, next);
      double best = isfinite(rate) ? damping * damping * length / (2 * norm_of(s, next)) : 0;
      damping = fmax(fmin(best, damping / 2), damping / 8);
      if (damping < LEAST_DAMPING) break;
      continue;
    }
    memcpy(x, trial, n * sizeof(double));
    if (damping == 1 && following * fmin(rate, 1) <= tolerance * size) return axpy(n - 1, 1, next, x), OK;
    /* A factor's later steps have about twice the rate of its first. */
    double later = is_fresh ? 2 * rate : rate;
    is_fresh = !(damping == 1 && rate < 0.25 && following * pow(later, KEPT_FOR) <= tolerance * size);
    if (is_fresh && (++factors > MOST_FACTORS || !isfinite(rate))) break;
    if (is_fresh && (status = factor_jacobian(s, b, room)) != OK) return status;
    length = is_fresh ? correct(s, room, residual, step) : following;
    if (!is_fresh) memcpy(step, next, n * sizeof(double));
    damping = fmin(1, 4 * damping);
  }
  return NOT_CONVERGED;
}

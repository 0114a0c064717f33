/* Banded Cholesky factors of small principal submatrices.

   While a submatrix is worked on, slot[i] is -1 - the position of its member i. */

/* Search breadth-first from `seed` over the members whose slot is `from`, and set their slots to
   `to`. Lists them in `queue`, and returns their number. */
static int visit(const csr *A, int *slot, int seed, int from, int to, int *queue) {
  int size = 0;
  slot[queue[size++] = seed] = to;
  for (int next = 0; next < size; next++)
    for (int64_t e = A->indptr[queue[next]]; e < A->indptr[queue[next] + 1]; e++)
      if (slot[A->indices[e]] == from) slot[queue[size++] = A->indices[e]] = to;
  return size;
}

/* Record the position of each member in `slot`. */
static void place(const int *members, int n, int *slot) {
  for (int k = 0; k < n; k++) slot[members[k]] = -1 - k;
}

/* Put members in Cuthill-McKee order, from a far end of each connected part, and place them. */
static int order_band(const csr *A, int *members, int n, int *slot) {
  int *order = malloc((n + 1) * sizeof(int)), done = 0;
  if (!order) return NO_MEMORY;
  for (int k = 0; k < n; k++) slot[members[k]] = -1;
  for (int k = 0; k < n; k++)
    if (slot[members[k]] == -1) {
      int size = visit(A, slot, members[k], -1, -2, order + done);
      done += visit(A, slot, order[done + size - 1], -2, -3, order + done);
    }
  memcpy(members, order, n * sizeof(int));
  free(order);
  place(members, n, slot);
  return OK;
}

/* The bandwidth of placed members. `heights`, if given, gets the length of each factor column. */
static int measure_band(const csr *A, const int *members, int n, const int *slot, int *heights) {
  int bandwidth = 0;
  for (int k = 0, last = 0; k < n; k++) {
    last = last < k ? k : last;
    for (int64_t e = A->indptr[members[k]]; e < A->indptr[members[k] + 1]; e++)
      if (-1 - slot[A->indices[e]] > last) last = -1 - slot[A->indices[e]];
    if (last - k > bandwidth) bandwidth = last - k;
    if (heights) heights[k] = last - k + 1;
  }
  return bandwidth;
}

/* Factor the submatrix of placed members, with `times` the shifts, if any, on its diagonal. */
static int factor_band(const csr *A, const int *members, int n, const int *slot, int bandwidth,
                       const double *shifts, double times, double *band) {
  int height = bandwidth + 1, info = 0;
  memset(band, 0, (size_t)n * height * sizeof(double));
  for (int k = 0; k < n; k++) {
    for (int64_t e = A->indptr[members[k]]; e < A->indptr[members[k] + 1]; e++)
      if (-1 - slot[A->indices[e]] >= k)
        band[(size_t)k * height + (-1 - slot[A->indices[e]] - k)] = A->data[e];
    if (shifts) band[(size_t)k * height] += times * shifts[members[k]];
  }
  if (n > 0) dpbtrf("L", &n, &bandwidth, band, &height, &info);
  return info ? NOT_POSITIVE : OK;
}

/* Reorder each submatrix's members, and fill `heights`. */
int plan_bands(bands *b, const csr *A, int *slot) {
  for (int t = 0; t < b->count; t++) {
    int *members = b->members + b->starts[t], n = b->starts[t + 1] - b->starts[t];
    if (order_band(A, members, n, slot) != OK) return NO_MEMORY;
    measure_band(A, members, n, slot, b->heights + b->starts[t]);
    for (int k = 0; k < n; k++) slot[members[k]] = 0;
  }
  return OK;
}

/* Factor each submatrix into `columns`. Where one is not positive, its shifts, if there are any,
   are raised until it is. */
int factor_bands(bands *b, const csr *A, const double *shifts, int *slot) {
  double *column = b->columns;
  for (int t = 0; t < b->count; t++) {
    int *members = b->members + b->starts[t], *heights = b->heights + b->starts[t];
    int n = b->starts[t + 1] - b->starts[t], height = 1, status = NOT_POSITIVE;
    for (int k = 0; k < n; k++) height = heights[k] > height ? heights[k] : height;
    double *band = malloc(((size_t)n * height + 1) * sizeof(double));
    if (!band) return NO_MEMORY;
    place(members, n, slot);
    for (double times = 1; status != OK && times < (shifts ? 1e16 : 2); times *= 4)
      status = factor_band(A, members, n, slot, height - 1, shifts, times, band);
    for (int k = 0; k < n; column += heights[k++]) {
      memcpy(column, band + (size_t)k * height, heights[k] * sizeof(double));
      column[0] = 1 / column[0], slot[members[k]] = 0;
    }
    free(band);
    if (status != OK) return status;
  }
  return OK;
}

/* x = L^-1 x. Returns where the next factor starts. */
static inline const double *forward(const double *column, const int *heights, int n, double *x) {
  for (int k = 0; k < n; column += heights[k++]) {
    prefetch(column, heights[k]);
    if (x[k] != 0) axpy(heights[k] - 1, -(x[k] *= column[0]), column + 1, x + k + 1);
  }
  return column;
}

/* x -= Q^T Q x, for Q of `count` orthonormal rows of length n. */
static inline void project_out(const double *rows, int count, int n, double *x) {
  for (int q = 0; q < count; q++, rows += n) axpy(n, -dot(n, rows, x), rows, x);
}

/* Replace the rows of each submatrix's constraints C by an orthonormal basis of L^-1 C^T. */
VECTORISED void constrain_bands(bands *b) {
  const double *column = b->columns;
  double *rows = b->constraints;
  for (int t = 0; t < b->count; t++) {
    int *heights = b->heights + b->starts[t], n = b->starts[t + 1] - b->starts[t];
    double *row = rows;
    for (int q = 0; q < b->num_constraints[t]; q++, row += n) {
      forward(column, heights, n, row);
      project_out(rows, q, n, row), project_out(rows, q, n, row);
      double length = sqrt(dot(n, row, row));
      for (int k = 0; k < n && length > 0; k++) row[k] /= length;
    }
    for (int k = 0; k < n; k++) column += heights[k];
    rows = row;
  }
}

/* Overwrite each submatrix's load with its constrained solution, and store that solution's energy. */
VECTORISED void solve_bands(const bands *b, double *x, double *energies) {
  const double *next = b->columns, *rows = b->constraints;
  for (int t = 0; t < b->count; t++) {
    int *heights = b->heights + b->starts[t], n = b->starts[t + 1] - b->starts[t];
    const double *column = next = forward(next, heights, n, x);
    project_out(rows, b->num_constraints[t], n, x);
    energies[t] = dot(n, x, x);
    for (int k = n - 1; k >= 0; k--) {
      column -= heights[k];
      x[k] = (x[k] - dot(heights[k] - 1, column + 1, x + k + 1)) * column[0];
    }
    x += n, rows += (size_t)b->num_constraints[t] * n;
  }
}

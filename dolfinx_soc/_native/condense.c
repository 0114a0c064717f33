/* Elimination of one coarse cell's interior, by a banded Cholesky factorisation.

   While a cell is worked on, slot[i] is 1 + the position of i in the cell's reach, or
   -1 - its position in the band if i is interior. The variables that are unknowns are the
   first entries of the reach. */

/* Overwrite the n x width right-hand sides x with the solutions. LAPACK's own banded solve
   takes one right-hand side at a time, which is several times slower. */
VECTORISED static void solve_banded(const double *band, int n, int bandwidth, double *x,
                                    int width) {
  for (int k = 0; k < n; k++) {
    int before = k < bandwidth ? k : bandwidth;
    double *row = x + (size_t)k * width, scale = 1 / band[(size_t)k * (bandwidth + 1)];
    const double *l = band + (size_t)(k - before) * (bandwidth + 1) + before;
    subtract_product(width, before, row - (size_t)before * width, l, bandwidth, row);
    for (int v = 0; v < width; v++) row[v] *= scale;
  }
  for (int k = n - 1; k >= 0; k--) {
    int after = n - 1 - k < bandwidth ? n - 1 - k : bandwidth;
    const double *l = band + (size_t)k * (bandwidth + 1);
    double *row = x + (size_t)k * width, scale = 1 / l[0];
    subtract_product(width, after, row + width, l + 1, 1, row);
    for (int v = 0; v < width; v++) row[v] *= scale;
  }
}

/* Fill the interior rows of the cell's extension: A_II^-1 [-A_IB, C_I^T]. */
static int extend(cell *c, const csr *A, const workspace *w, const int *order, int n) {
  int width = c->front.num_rest, num_interface = width - c->num_multipliers;
  const int *slot = w->slot;
  int bandwidth = measure_band(A, order, n, slot, NULL), height = bandwidth + 1;
  double *band = calloc((size_t)n * (height + width) + 1, sizeof(double));
  if (!band) return NO_MEMORY;
  double *x = band + (size_t)n * height;

  for (int k = 0; k < n; k++)
    for (int64_t e = A->indptr[order[k]]; e < A->indptr[order[k] + 1]; e++) {
      int s = slot[A->indices[e]];
      if (s > 0) x[(size_t)k * width + s - 1] = -A->data[e];
    }
  for (int q = 0; q < c->num_multipliers; q++)
    for (int p = 0; p < c->num_closure; p++)
      if (slot[c->closure[p]] < 0)
        x[(size_t)(-1 - slot[c->closure[p]]) * width + num_interface + q] =
            c->moments[(size_t)q * c->num_closure + p];

  int info = factor_band(A, order, n, slot, bandwidth, NULL, 0, band) != OK;
  for (int k = 0; k < n && !info; k++)
    info = !(band[(size_t)k * height] * w->weight[order[k]] > SMALLEST_PIVOT);
  if (!info) solve_banded(band, n, bandwidth, x, width);
  for (int k = 0; k < n && !info; k++)
    memcpy(c->extension + (size_t)(order[k] - c->begin) * width, x + (size_t)k * width,
           width * sizeof(double));
  free(band);
  return info ? NOT_POSITIVE : OK;
}

/* Fill the cell's response, A[reach, own] extension - C^T, and from it the Schur complement.
   A matrix entry belongs to the later of its two owners. */
VECTORISED static void respond(cell *c, const csr *A, const workspace *w) {
  int width = c->front.num_rest, num_interface = width - c->num_multipliers;
  const int *slot = w->slot;
  double *schur = c->front.schur;
  for (int i = c->begin; i < c->end; i++) {
    double *row = c->extension + (size_t)(i - c->begin) * width;
    if (slot[i] > 0) row[slot[i] - 1] = 1;
    for (int64_t e = A->indptr[i]; e < A->indptr[i + 1]; e++) {
      int s = slot[A->indices[e]];
      if (s < 0) continue;
      double *target = c->response + (size_t)(s - 1) * width;
      if (slot[i] > 0) target[slot[i] - 1] += A->data[e];
      else axpy(width, A->data[e], row, target);
    }
  }
  for (int q = 0; q < c->num_multipliers; q++)
    for (int p = 0; p < c->num_closure; p++) {
      int i = c->closure[p], column = num_interface + q;
      double moment = c->moments[(size_t)q * c->num_closure + p];
      if (slot[i] > 0) c->response[(size_t)(slot[i] - 1) * width + column] -= moment;
      else axpy(c->num_multipliers, -moment,
                c->extension + (size_t)(i - c->begin) * width + num_interface,
                schur + (size_t)column * width + num_interface);
    }
  /* A row-major upper triangle is a column-major lower one, and the entries that the response
     lacks, A[own, earlier cells], lie in the other triangle. */
  memcpy(schur, c->response, (size_t)num_interface * width * sizeof(double));
  for (int r = 0; r < c->num_reach; r++)
    for (int v = 0; v < width; v++) c->response[(size_t)r * width + v] *= w->weight[c->reach[r]];
}

/* Fill the cell's extension, response and Schur complement, which arrive zeroed. */
int condense(cell *c, const csr *A, const workspace *w) {
  int *order = malloc((c->end - c->begin + 1) * sizeof(int));
  if (!order) return NO_MEMORY;
  for (int r = 0; r < c->num_reach; r++) w->slot[c->reach[r]] = r + 1;
  int n = 0;
  for (int i = c->begin; i < c->end; i++)
    if (w->slot[i] == 0) order[n++] = i;
  int status = order_band(A, order, n, w->slot);
  if (status == OK) status = extend(c, A, w, order, n);
  if (status == OK) respond(c, A, w);
  for (int r = 0; r < c->num_reach; r++) w->slot[c->reach[r]] = 0;
  for (int i = c->begin; i < c->end; i++) w->slot[i] = 0;
  free(order);
  return status;
}

/* Products with a basis that is stored as one dense block per coarse cell.

   Coarse vectors are the columns of an array whose rows `slots` gives, for each function of each
   block in turn. `scratch` has room for all the vectors on any one block's rows and functions. */

/* sums = block^T fine, for one vector. */
VECTORISED static void project_one(const block *b, const double *fine, double *restrict sums) {
  int width = b->num_functions, i = 0;
  memset(sums, 0, width * sizeof(double));
  for (; i + 4 <= b->num_rows; i += 4) {
    const double *restrict v = b->values + (size_t)i * width, *x = fine + i;
    prefetch(v, 4 * width);
    for (int f = 0; f < width; f++)
      sums[f] += (x[0] * v[f] + x[1] * v[f + width]) +
                 (x[2] * v[f + 2 * width] + x[3] * v[f + 3 * width]);
  }
  for (; i < b->num_rows; i++) axpy(width, fine[i], b->values + (size_t)i * width, sums);
}

/* fine = block coarse, for one vector. */
VECTORISED static void combine_one(const block *b, const double *coarse, double *fine) {
  int width = b->num_functions;
  for (int i = 0; i < b->num_rows; i++) {
    const double *row = b->values + (size_t)i * width;
    prefetch(row, width);
    fine[i] = dot(width, row, coarse);
  }
}

/* coarse += basis^T fine */
void project(const block *blocks, int num_blocks, const int *slots, const vectors *fine,
             double *coarse, double *scratch) {
  int k = fine->count;
  const int *positions = fine->positions;
  for (const block *b = blocks; b < blocks + num_blocks; b++) {
    int rows = b->num_rows, width = b->num_functions;
    double *tile = scratch, *sums = scratch + (size_t)k * rows;
    for (int j = 0; j < k; j++)
      for (int i = 0; i < rows; i++)
        tile[(size_t)j * rows + i] = fine->values[j * fine->length + positions[i]];
    if (k == 1) project_one(b, tile, sums);
    else gemm('T', 'T', k, width, rows, 1, tile, rows, b->values, width, 0, sums, k);
    for (int f = 0; f < width; f++) axpy(k, 1, sums + (size_t)f * k, coarse + (size_t)slots[f] * k);
    positions += rows, slots += width;
  }
}

/* fine = basis coarse. It runs backwards, to find the blocks that `project` left in cache. */
void combine(const block *blocks, int num_blocks, const int *slots, const vectors *fine,
             const double *coarse, double *scratch) {
  int k = fine->count;
  const int *positions = fine->positions;
  for (int t = 0; t < num_blocks; t++)
    positions += blocks[t].num_rows, slots += blocks[t].num_functions;
  for (int t = num_blocks - 1; t >= 0; t--) {
    int rows = blocks[t].num_rows, width = blocks[t].num_functions;
    double *tile = scratch, *weights = scratch + (size_t)k * rows;
    positions -= rows, slots -= width;
    for (int f = 0; f < width; f++)
      for (int j = 0; j < k; j++) weights[(size_t)f * k + j] = coarse[(size_t)slots[f] * k + j];
    if (k == 1) combine_one(blocks + t, weights, tile);
    else gemm('T', 'T', rows, k, width, 1, blocks[t].values, width, weights, k, 0, tile, rows);
    for (int j = 0; j < k; j++)
      for (int i = 0; i < rows; i++)
        fine->values[j * fine->length + positions[i]] = tile[(size_t)j * rows + i];
  }
}

/* The coarse cell that owns an unknown, trying `guess` first. */
static int owner_of(int unknown, const int64_t *offsets, int num_cells, int guess) {
  if (offsets[guess] <= unknown && unknown < offsets[guess + 1]) return guess;
  int low = 0, high = num_cells;
  while (high - low > 1) {
    int middle = (low + high) / 2;
    if (offsets[middle] <= unknown) low = middle;
    else high = middle;
  }
  return low;
}

/* List the functions that rows begin to end of A touch, and set slot[f] to 1 + their position.
   `blocks` has an entry for every coarse cell. Returns the number of functions. */
int coupled_functions(const csr *A, int begin, int end, const int64_t *offsets, int num_cells,
                      const block *blocks, int *slot, int *functions) {
  int count = 0, owner = -1;
  for (int64_t e = A->indptr[begin]; e < A->indptr[end]; e++) {
    int next = owner_of(A->indices[e], offsets, num_cells, owner < 0 ? 0 : owner);
    if (next == owner) continue;
    const block *b = blocks + (owner = next);
    for (int f = 0; f < b->num_functions; f++)
      if (!slot[b->functions[f]])
        functions[count] = b->functions[f], slot[b->functions[f]] = ++count;
  }
  return count;
}

/* product += A[begin:end] basis[:, functions], after `coupled_functions`, whose slots it clears.
   `product` has one spare row at its end. */
VECTORISED
void multiply_rows(const csr *A, int begin, int end, const int64_t *offsets, int num_cells,
                   const block *blocks, int *slot, const int *functions, int width,
                   double *product) {
  double *sum = product + (size_t)(end - begin) * width;
  for (int i = begin, owner = 0; i < end; i++, product += width)
    for (int64_t e = A->indptr[i]; e < A->indptr[i + 1];) {
      const block *b = blocks + (owner = owner_of(A->indices[e], offsets, num_cells, owner));
      int n = b->num_functions;
      memset(sum, 0, n * sizeof(double));
      for (; e < A->indptr[i + 1] && A->indices[e] < offsets[owner + 1]; e++)
        axpy(n, A->data[e], b->values + (size_t)(A->indices[e] - offsets[owner]) * n, sum);
      for (int f = 0; f < n; f++) product[slot[b->functions[f]] - 1] += sum[f];
    }
  for (int f = 0; f < width; f++) slot[functions[f]] = 0;
}

/* Products with a basis that is stored as one dense block per coarse cell.

   Fine vectors are the k rows of an array of width num_fine. Coarse vectors are the k columns
   of an array whose rows `slots` gives, for each function of each block in turn. */

/* coarse += basis^T fine */
void project(const block *blocks, int num_blocks, const int *slots, int k, const double *fine,
             int num_fine, double *coarse, double *scratch) {
  for (const block *b = blocks; b < blocks + num_blocks; b++) {
    int rows = b->num_rows, width = b->num_functions;
    if (k == 1) gemv('N', width, rows, 1, b->values, fine, 1, 0, scratch);
    else gemm('T', 'T', k, width, rows, 1, fine, num_fine, b->values, width, 0, scratch, k);
    for (int f = 0; f < width && rows > 0; f++)
      axpy(k, 1, scratch + (size_t)f * k, coarse + (size_t)slots[f] * k);
    fine += rows, slots += width;
  }
}

/* fine = basis coarse. It runs backwards, to find the blocks that `project` left in cache. */
void combine(const block *blocks, int num_blocks, const int *slots, int k, const double *coarse,
             double *fine, int num_fine, double *scratch) {
  for (int t = 0; t < num_blocks; t++) fine += blocks[t].num_rows, slots += blocks[t].num_functions;
  for (int t = num_blocks - 1; t >= 0; t--) {
    int rows = blocks[t].num_rows, width = blocks[t].num_functions;
    fine -= rows, slots -= width;
    for (int f = 0; f < width; f++)
      for (int j = 0; j < k; j++) scratch[(size_t)f * k + j] = coarse[(size_t)slots[f] * k + j];
    if (k == 1 && width > 0) gemv('T', width, rows, 1, blocks[t].values, scratch, 1, 0, fine);
    else gemm('T', 'T', rows, k, width, 1, blocks[t].values, width, scratch, k, 0, fine, num_fine);
  }
}

/* The coarse cell that is the home of an unknown, trying `guess` first. */
static int home_of(int unknown, const int64_t *offsets, int num_cells, int guess) {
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
   `blocks` has an entry for every coarse cell. Returns their number. */
int coupled_functions(const csr *A, int begin, int end, const int64_t *offsets, int num_cells,
                      const block *blocks, int *slot, int *functions) {
  int count = 0, home = -1;
  for (int64_t e = A->indptr[begin]; e < A->indptr[end]; e++) {
    int next = home_of(A->indices[e], offsets, num_cells, home < 0 ? 0 : home);
    if (next == home) continue;
    const block *b = blocks + (home = next);
    for (int f = 0; f < b->num_functions; f++)
      if (!slot[b->functions[f]]) functions[count] = b->functions[f], slot[b->functions[f]] = ++count;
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
  for (int i = begin, home = 0; i < end; i++, product += width)
    for (int64_t e = A->indptr[i]; e < A->indptr[i + 1];) {
      const block *b = blocks + (home = home_of(A->indices[e], offsets, num_cells, home));
      int n = b->num_functions;
      memset(sum, 0, n * sizeof(double));
      for (; e < A->indptr[i + 1] && A->indices[e] < offsets[home + 1]; e++)
        axpy(n, A->data[e], b->values + (size_t)(A->indices[e] - offsets[home]) * n, sum);
      for (int f = 0; f < n; f++) product[slot[b->functions[f]] - 1] += sum[f];
    }
  for (int f = 0; f < width; f++) slot[functions[f]] = 0;
}

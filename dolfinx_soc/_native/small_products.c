/* Products with an operator of a small system, whose terms are first summed for some parameters.

   The sums are *squares*: a whole block for each front that has any terms, one after another. */

/* For the values of the tape that a factorisation has left in the work array. */
VECTORISED void sum_squares(const small_system *s, int number, const double *work, double *squares) {
  const small_operator *A = s->operators + number;
  for (int front = 0; front < s->num_fronts; front++) {
    if (num_terms(A, front) == 0) continue;
    size_t size = s->fronts[front].num_pivots + s->fronts[front].num_rest;
    const double *entries = A->blocks + A->starts[front];
    memset(squares, 0, size * size * sizeof(double));
    for (int b = A->first_terms[front]; b < A->first_terms[front + 1]; b++)
      for (size_t j = 0; j < size; entries += size - j, j++)
        axpy(size - j, work[s->values + A->factors[b]], entries, squares + j * size + j);
    for (size_t j = 0; j < size; j++)
      for (size_t i = 0; i < j; i++) squares[j * size + i] = squares[i * size + j];
    squares += size * size;
  }
}

/* product = A x. The scratch has room for two of the largest front's vectors. */
VECTORISED void multiply_squares(const small_system *s, const double *squares, int width,
                                 const double *x, double *scratch, double *product, int number) {
  double *part = scratch + (size_t)s->largest * width;
  memset(product, 0, (size_t)s->size * width * sizeof(double));
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    if (num_terms(s->operators + number, f - s->fronts) == 0) continue;
    int p = f->num_pivots, size = p + f->num_rest;
    gather_front(s, f, x, width, scratch);
    gemm('N', 'N', width, size, size, 1, scratch, width, squares, size, 0, part, width);
    axpy(p * width, 1, part, product + (size_t)f->first_pivot * width);
    for (int i = 0; i < f->num_rest; i++)
      axpy(width, 1, part + (size_t)(p + i) * width, product + (size_t)s->variables[f->rest + i] * width);
    squares += (size_t)size * size;
  }
}

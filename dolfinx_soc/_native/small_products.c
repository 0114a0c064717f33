/* Products with an operator of a small system, whose terms are first summed for some parameters.

   The sums are *strips*, for each front that has any terms in turn. A strip is some columns of the
   front's block, from the first of their rows on. Products are bound by memory, and read each once. */

enum { STRIP = 16 };

/* For the values of the tape. */
VECTORISED void sum_strips(const small_system *s, int number, const double *values, double *strips) {
  const small_operator *A = s->operators + number;
  for (int front = 0; front < s->num_fronts; front++) {
    if (num_terms(A, front) == 0) continue;
    int size = s->fronts[front].num_pivots + s->fronts[front].num_rest;
    const double *column = A->blocks + A->starts[front];
    for (int height = size; height > 0; height -= STRIP) {
      int count = height < STRIP ? height : STRIP;
      for (int j = 0; j < count; column += height - j, j++) {
        double *target = strips + (size_t)j * height;
        for (int i = 0; i < j; i++) target[i] = strips[(size_t)i * height + j];
        memset(target + j, 0, (height - j) * sizeof(double));
        for (int b = 0; b < num_terms(A, front); b++)
          axpy(height - j, values[A->factors[A->first_terms[front] + b]],
               column + b * triangle(size), target + j);
      }
      strips += (size_t)count * height;
    }
  }
}

/* product = A x. The scratch has room for two of the largest front's vectors. */
VECTORISED void multiply_strips(const small_system *s, const double *strips, int width,
                                const double *x, double *scratch, double *product, int number) {
  double *part = scratch + (size_t)s->largest * width;
  memset(product, 0, (size_t)s->size * width * sizeof(double));
  for (const small_front *f = s->fronts; f < s->fronts + s->num_fronts; f++) {
    if (num_terms(s->operators + number, f - s->fronts) == 0) continue;
    int p = f->num_pivots, size = p + f->num_rest;
    gather_front(s, f, x, width, scratch);
    memset(part, 0, (size_t)size * width * sizeof(double));
    for (int height = size; height > 0; height -= STRIP) {
      int count = height < STRIP ? height : STRIP;
      size_t first = (size_t)(size - height) * width, below = first + (size_t)count * width;
      gemm('N', 'N', width, count, height, 1, scratch + first, width, strips, height, 1, part + first, width);
      gemm('N', 'T', width, height - count, count, 1, scratch + first, width, strips + count, height, 1,
           part + below, width);
      strips += (size_t)count * height;
    }
    axpy(p * width, 1, part, product + (size_t)f->first_pivot * width);
    for (int i = 0; i < f->num_rest; i++)
      axpy(width, 1, part + (size_t)(p + i) * width, product + (size_t)s->variables[f->rest + i] * width);
  }
}

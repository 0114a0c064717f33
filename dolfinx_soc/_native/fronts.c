/* Multifrontal Cholesky factorisation of a patch, over condensed cells. */

/* Whether a variable is a multiplier, or an unknown that only the patch's cells have. */
static inline int is_inside(const workspace *w, int v) {
  return v >= w->num_unknowns || w->num_inside[v] == w->sharing[v];
}

/* Enter a patch into the workspace (step 1) or take it out (step -1). Returns the number of
   distinct variables in its cells' fronts. */
int count_patch(cell **cells, int num_cells, int step, const workspace *w) {
  int distinct = 0;
  for (int t = 0; t < num_cells; t++) {
    const cell *c = cells[t];
    for (int p = 0; p < c->num_closure; p++) w->num_inside[c->closure[p]] += step;
    for (int v = 0; v < c->front.num_rest; v++)
      distinct += (w->num_holders[c->front.variables[v]] += step) == 1;
  }
  return distinct;
}

/* Find the front's variables: those of its children that are inside the patch. The ones that
   no other cell of the patch holds are the pivots. */
static int find_variables(front *f, const workspace *w) {
  int bound = 1, next[2] = {0};
  for (int k = 0; k < f->num_children; k++) bound += f->children[k]->num_rest;
  if (!(f->variables = malloc(3 * (size_t)bound * sizeof(int)))) return NO_MEMORY;
  int *rest = f->variables + bound;
  f->num_merged = rest + bound;
  for (;;) {
    int v = INT_MAX, merged = 0;
    for (int k = 0; k < f->num_children; k++) {
      const front *child = f->children[k];
      if (next[k] < child->num_rest && child->variables[child->num_pivots + next[k]] < v)
        v = child->variables[child->num_pivots + next[k]];
    }
    if (v == INT_MAX) break;
    for (int k = 0; k < f->num_children; k++) {
      const front *child = f->children[k];
      if (next[k] < child->num_rest && child->variables[child->num_pivots + next[k]] == v) {
        merged += child->num_merged ? child->num_merged[next[k]] : 1;
        next[k]++;
      }
    }
    if (!is_inside(w, v)) continue;
    if (v < w->num_unknowns && merged == w->num_holders[v]) f->variables[f->num_pivots++] = v;
    else rest[f->num_rest] = v, f->num_merged[f->num_rest++] = merged;
  }
  memmove(f->variables + f->num_pivots, rest, f->num_rest * sizeof(int));
  return OK;
}

/* Consecutive variables of a child that are consecutive in its parent too. */
typedef struct {
  int from, to, length;
} run;

/* How a child's Schur complement maps to the pivots, or to the rest, of its parent. */
typedef struct {
  run *runs;
  int count, next; /* `next` is the first run that the present column has not passed */
} mapping;

/* Find the runs that land on the parent's variables `begin` to `end`, where slot[v] is 1 + the
   position of v. */
static mapping map_child(const front *child, const int *slot, int begin, int end, run *runs) {
  int count = 0;
  for (int from = 0; from < child->num_rest; from++) {
    int to = slot[child->variables[child->num_pivots + from]] - 1 - begin;
    if (to < 0 || to >= end - begin) continue;
    run *last = runs + count - 1;
    if (count && last->from + last->length == from && last->to + last->length == to) last->length++;
    else runs[count++] = (run){from, to, 1};
  }
  return (mapping){runs, count, 0};
}

/* The child's column that lands on the parent's column `to`, or -1. Ask in ascending order. */
static inline int source_column(mapping *m, int to) {
  while (m->next < m->count && m->runs[m->next].to + m->runs[m->next].length <= to) m->next++;
  if (m->next == m->count || m->runs[m->next].to > to) return -1;
  return m->runs[m->next].from + to - m->runs[m->next].to;
}

/* Add the part of a child's column that is on or below its diagonal, from run `first` on. */
static inline void add_runs(const mapping *m, int first, const double *column, int diagonal,
                            double *target, size_t stride) {
  for (const run *r = m->runs + first; r < m->runs + m->count; r++) {
    const double *restrict x = column + r->from;
    double *restrict y = target + r->to * stride;
    for (int i = diagonal > r->from ? diagonal - r->from : 0; i < r->length; i++)
      y[i * stride] += x[i];
  }
}

/* Prefetch the lower part of the column after next. Columns are too short for the hardware's own
   prefetching. */
static inline void prefetch_ahead(const double *column, int diagonal, int n) {
  for (int i = diagonal + 2; i < n; i += 8) __builtin_prefetch(column + 2 * (size_t)n + i);
}

/* Sum the children's Schur complements, a column at a time so that it stays in cache. */
VECTORISED static void assemble(front *f, mapping *pivots, mapping *rest) {
  size_t np = f->num_pivots, nr = f->num_rest, height = np + nr;
  for (size_t j = 0; j < np; j++) {
    double *target = f->panel + j * height;
    prefetch_ahead(target, j, height);
    memset(target + j, 0, (height - j) * sizeof(double));
    for (int k = 0, from; k < f->num_children; k++) {
      if ((from = source_column(pivots + k, j)) < 0) continue;
      const double *column = f->children[k]->schur + (size_t)from * f->children[k]->num_rest;
      prefetch_ahead(column, from, f->children[k]->num_rest);
      add_runs(pivots + k, pivots[k].next, column, from, target, 1);
      add_runs(rest + k, 0, column, from, target + np, 1);
    }
  }
  for (size_t j = 0; j < nr; j++) {
    double *target = f->schur + j * nr;
    prefetch_ahead(target, j, nr);
    memset(target + j, 0, (nr - j) * sizeof(double));
    for (int k = 0, from; k < f->num_children; k++) {
      if ((from = source_column(rest + k, j)) < 0) continue;
      const double *column = f->children[k]->schur + (size_t)from * f->children[k]->num_rest;
      prefetch_ahead(column, from, f->children[k]->num_rest);
      add_runs(rest + k, rest[k].next, column, from, target, 1);
      add_runs(pivots + k, 0, column, from, f->panel + np + j, height);
    }
  }
}

/* Assemble a front from its children and eliminate its pivots. */
int merge(front *f, const workspace *w) {
  if (find_variables(f, w) != OK) return NO_MEMORY;
  int np = f->num_pivots, nr = f->num_rest, height = np + nr, most_runs = 1;
  for (int k = 0; k < f->num_children; k++) most_runs += f->children[k]->num_rest;
  f->panel = malloc(((size_t)height * np + 1) * sizeof(double));
  f->schur = malloc(((size_t)nr * nr + 1) * sizeof(double));
  run *runs = malloc(most_runs * sizeof(run)), *unused = runs;
  if (!f->panel || !f->schur || !runs) return free(runs), NO_MEMORY;

  mapping pivots[2], rest[2];
  for (int i = 0; i < height; i++) w->slot[f->variables[i]] = i + 1;
  for (int k = 0; k < f->num_children; k++) {
    pivots[k] = map_child(f->children[k], w->slot, 0, np, unused), unused += pivots[k].count;
    rest[k] = map_child(f->children[k], w->slot, np, height, unused), unused += rest[k].count;
  }
  for (int i = 0; i < height; i++) w->slot[f->variables[i]] = 0;
  assemble(f, pivots, rest);
  free(runs);
  for (int k = 0; k < f->num_children; k++)
    if (f->children[k]->num_children) free(f->children[k]->schur), f->children[k]->schur = NULL;
  if (np == 0) return OK;

  if (cholesky(np, f->panel, height) != OK) return NOT_POSITIVE;
  for (int i = 0; i < np; i++)
    if (w->weight[f->variables[i]] < SMALLEST_PIVOT * f->panel[(size_t)i * height + i])
      return NOT_POSITIVE;
  solve_right('T', nr, np, f->panel, height, f->panel + np, height);
  downdate(nr, np, f->panel + np, height, f->schur, nr);
  return OK;
}

/* Free the arrays that `merge` has allocated for a front. */
void release(front *f) { free(f->variables), free(f->panel), free(f->schur); }

/* The largest `num_rest` of a front and of all below it. */
static int widest(const front *f) {
  int width = f->num_rest;
  for (int k = 0; k < f->num_children; k++) {
    int below = widest(f->children[k]);
    width = below > width ? below : width;
  }
  return width;
}

/* Solve for the pivots of a front and of all below it, appending them to the rows of x.
   slot[v] is the row of v, and row 0 is zero. Returns the next free row. */
static int descend(const front *f, int m, int *slot, double *x, int row, double *known) {
  int np = f->num_pivots, height = np + f->num_rest;
  if (np > 0) {
    for (int i = 0; i < f->num_rest; i++)
      memcpy(known + (size_t)i * m, x + (size_t)slot[f->variables[np + i]] * m, m * sizeof(double));
    double *pivots = x + (size_t)row * m;
    gemm('N', 'N', m, np, f->num_rest, -1, known, m, f->panel + np, height, 0, pivots, m);
    solve_right('N', m, np, f->panel, height, pivots, m);
    for (int i = 0; i < np; i++) slot[f->variables[i]] = row++;
  }
  for (int k = 0; k < f->num_children; k++) row = descend(f->children[k], m, slot, x, row, known);
  return row;
}

/* Add one cell's part to the residual outside the patch, where -slot[v] is 1 + the row of v.
   `rows` are the rows of x for the cell's variables. Returns the new number of residual rows. */
VECTORISED static int add_residual(const cell *c, const int *rows, const double *x, int m,
                                   const workspace *w, double *residual, int num_rows,
                                   double *scratch, int *indices) {
  int width = c->front.num_rest, *columns = indices, *outside = indices + width;
  int num_columns = 0, num_outside = 0;
  for (int v = 0; v < width; v++)
    if (rows[v]) columns[num_columns++] = v;
  double *response = scratch;
  for (int r = 0; r < c->num_reach; r++) {
    if (is_inside(w, c->reach[r])) continue;
    const double *row = c->response + (size_t)r * width;
    double *target = response + (size_t)num_outside * num_columns;
    for (int v = 0; v < width; v += 8) __builtin_prefetch(row + 2 * width + v);
    for (int v = 0; v < num_columns; v++) target[v] = row[columns[v]];
    int first = 0;
    while (first < num_columns && target[first] == 0) first++;
    if (first < num_columns) outside[num_outside++] = c->reach[r];
  }
  if (num_outside == 0) return num_rows;

  double *known = response + (size_t)num_outside * num_columns;
  double *part = known + (size_t)num_columns * m;
  for (int v = 0; v < num_columns; v++)
    memcpy(known + (size_t)v * m, x + (size_t)rows[columns[v]] * m, m * sizeof(double));
  gemm('N', 'N', m, num_outside, num_columns, 1, known, m, response, num_columns, 0, part, m);
  for (int r = 0; r < num_outside; r++) {
    if (w->slot[outside[r]] == 0) {
      memset(residual + (size_t)num_rows * m, 0, m * sizeof(double));
      w->slot[outside[r]] = -++num_rows;
    }
    axpy(m, 1, part + (size_t)r * m, residual + (size_t)(-1 - w->slot[outside[r]]) * m);
  }
  return num_rows;
}

/* Set theta to minus the m x m block of the root's Schur complement on some multipliers. */
void read_theta(const front *root, const int *multipliers, int m, const workspace *w,
                double *theta) {
  const int *left = root->variables + root->num_pivots;
  for (int q = 0; q < m; q++) w->slot[multipliers[q]] = q + 1;
  for (int j = 0; j < root->num_rest; j++)
    for (int i = j, p = w->slot[left[j]] - 1, q; p >= 0 && i < root->num_rest; i++)
      if ((q = w->slot[left[i]] - 1) >= 0)
        theta[(size_t)p * m + q] = theta[(size_t)q * m + p] =
            -root->schur[(size_t)j * root->num_rest + i];
  for (int q = 0; q < m; q++) w->slot[multipliers[q]] = 0;
}

/* Solve a patch for n sets of values of m multipliers.

   x has a row of zeros, then those values, and gets a row for each other variable. `rows` gets
   the row of each variable of each cell in turn, and `outside` the unknown of each row of the
   residual. Returns the number of the residual's rows, or -1 if memory ran out. */
int substitute(const front *root, cell **cells, int num_cells, const int *multipliers, int m, int n,
               const workspace *w, double *x, int *rows, double *residual, int *outside) {
  size_t size = (size_t)widest(root) * n, longest = 1;
  for (int t = 0; t < num_cells; t++) {
    size_t width = cells[t]->front.num_rest, reach = cells[t]->num_reach;
    if (reach * width + (reach + width) * n > size) size = reach * width + (reach + width) * n;
    if (reach + width > longest) longest = reach + width;
  }
  double *scratch = malloc((size + 1) * sizeof(double));
  int *indices = malloc(longest * sizeof(int));
  if (!scratch || !indices) return free(scratch), free(indices), -1;

  for (int q = 0; q < m; q++) w->slot[multipliers[q]] = q + 1;
  descend(root, n, w->slot, x, m + 1, scratch);
  for (int t = 0, k = 0; t < num_cells; t++)
    for (int v = 0; v < cells[t]->front.num_rest; v++)
      rows[k++] = w->slot[cells[t]->front.variables[v]];

  int num_rows = 0;
  for (int t = 0; t < num_cells; rows += cells[t++]->front.num_rest)
    num_rows = add_residual(cells[t], rows, x, n, w, residual, num_rows, scratch, indices);

  for (int q = 0; q < m; q++) w->slot[multipliers[q]] = 0;
  for (int t = 0; t < num_cells; t++)
    for (int r = 0; r < cells[t]->num_reach; r++) {
      int *slot = w->slot + cells[t]->reach[r];
      if (*slot < 0) outside[-1 - *slot] = cells[t]->reach[r];
      *slot = 0;
    }
  free(scratch), free(indices);
  return num_rows;
}

/* out = weights[rows] * matrix[rows][:, columns], all row-major. */
void gather(const double *matrix, int width, const int64_t *rows, int num_rows,
            const double *weights, const int64_t *columns, int num_columns, double *out) {
  for (int i = 0; i < num_rows; i++) {
    const double *row = matrix + rows[i] * width;
    const double *ahead = matrix + rows[i + 4 < num_rows ? i + 4 : i] * width;
    for (int j = 0; j < num_columns; j += 4) __builtin_prefetch(ahead + columns[j]);
    for (int j = 0; j < num_columns; j++) *out++ = weights[rows[i]] * row[columns[j]];
  }
}

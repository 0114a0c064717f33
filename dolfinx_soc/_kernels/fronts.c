/* Multifrontal Cholesky factorisation of a patch, over condensed cells. */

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
  int bound = 1, next[4] = {0};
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

/* Add a child's Schur complement to the front, in which slot[v] is 1 + the position of v. */
static void add_child(front *f, const front *child, const int *slot, int *scratch) {
  int n = child->num_rest, np = f->num_pivots, height = np + f->num_rest;
  int *pivot_from = scratch, *pivot_to = scratch + n, num_pivots = 0;
  int *rest_from = scratch + 2 * n, *rest_to = scratch + 3 * n, num_rest = 0;
  for (int i = 0; i < n; i++) {
    int to = slot[child->variables[child->num_pivots + i]] - 1;
    if (to >= np) rest_from[num_rest] = i, rest_to[num_rest++] = to - np;
    else if (to >= 0) pivot_from[num_pivots] = i, pivot_to[num_pivots++] = to;
  }
  for (int j = 0, first = 0; j < num_pivots; j++) {
    const double *source = child->schur + (size_t)pivot_from[j] * n;
    double *target = f->panel + (size_t)pivot_to[j] * height;
    while (first < num_rest && rest_from[first] < pivot_from[j]) first++;
    for (int i = j; i < num_pivots; i++) target[pivot_to[i]] += source[pivot_from[i]];
    for (int i = first; i < num_rest; i++) target[np + rest_to[i]] += source[rest_from[i]];
  }
  for (int j = 0, first = 0; j < num_rest; j++) {
    const double *source = child->schur + (size_t)rest_from[j] * n;
    double *target = f->schur + (size_t)rest_to[j] * f->num_rest;
    for (int i = j; i < num_rest; i++) target[rest_to[i]] += source[rest_from[i]];
    while (first < num_pivots && pivot_from[first] < rest_from[j]) first++;
    for (int i = first; i < num_pivots; i++)
      f->panel[(size_t)pivot_to[i] * height + np + rest_to[j]] += source[pivot_from[i]];
  }
}

/* Assemble a front from its children and eliminate its pivots. */
int merge(front *f, const workspace *w) {
  if (find_variables(f, w) != OK) return NO_MEMORY;
  int np = f->num_pivots, nr = f->num_rest, height = np + nr, largest = 1, info = 0;
  for (int k = 0; k < f->num_children; k++)
    if (f->children[k]->num_rest > largest) largest = f->children[k]->num_rest;
  f->panel = calloc((size_t)height * np + 1, sizeof(double));
  f->schur = malloc(((size_t)nr * nr + 1) * sizeof(double));
  int *scratch = malloc(4 * (size_t)largest * sizeof(int));
  if (!f->panel || !f->schur || !scratch) return free(scratch), NO_MEMORY;
  for (int j = 0; j < nr; j++) memset(f->schur + (size_t)j * nr + j, 0, (nr - j) * sizeof(double));

  for (int i = 0; i < height; i++) w->slot[f->variables[i]] = i + 1;
  for (int k = 0; k < f->num_children; k++) add_child(f, f->children[k], w->slot, scratch);
  for (int i = 0; i < height; i++) w->slot[f->variables[i]] = 0;
  free(scratch);
  if (np == 0) return OK;

  dpotrf("L", &np, f->panel, &height, &info);
  for (int i = 0; i < np && !info; i++)
    info = !(f->panel[(size_t)i * height + i] * w->weight[f->variables[i]] > SMALLEST_PIVOT);
  if (info) return NOT_POSITIVE;
  solve_right('T', nr, np, f->panel, height, f->panel + np, height);
  double minus_one = -1, one = 1;
  if (nr > 0) dsyrk("L", "N", &nr, &np, &minus_one, f->panel + np, &height, &one, f->schur, &nr);
  return OK;
}

void release(front *f) { free(f->variables), free(f->panel), free(f->schur); }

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
static int add_residual(const cell *c, const int *rows, const double *x, int m, const workspace *w,
                        double *residual, int num_rows, double *scratch, int *indices) {
  int width = c->front.num_rest, *columns = indices, *outside = indices + width;
  int num_columns = 0, num_outside = 0;
  for (int v = 0; v < width; v++)
    if (rows[v]) columns[num_columns++] = v;
  double *response = scratch;
  for (int r = 0; r < c->num_reach; r++) {
    if (is_inside(w, c->reach[r])) continue;
    int is_coupled = 0;
    for (int v = 0; v < num_columns; v++) {
      double value = c->response[(size_t)r * width + columns[v]];
      response[(size_t)num_outside * num_columns + v] = value, is_coupled |= value != 0;
    }
    if (is_coupled) outside[num_outside++] = c->reach[r];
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

/* Set each of m multipliers to one in turn, and solve the patch.

   x gets one row per variable and a first row of zeros, and `rows` the row of each variable of
   each cell in turn. Returns the number of residual rows, or -1 if memory ran out. */
int substitute(const front *root, cell **cells, int num_cells, const int *multipliers, int m,
               const workspace *w, double *x, int *rows, double *residual) {
  size_t size = (size_t)widest(root) * m, longest = 1;
  for (int t = 0; t < num_cells; t++) {
    size_t width = cells[t]->front.num_rest, reach = cells[t]->num_reach;
    if (reach * width + (reach + width) * m > size) size = reach * width + (reach + width) * m;
    if (reach + width > longest) longest = reach + width;
  }
  double *scratch = malloc((size + 1) * sizeof(double));
  int *indices = malloc(longest * sizeof(int));
  if (!scratch || !indices) return free(scratch), free(indices), -1;

  memset(x, 0, (size_t)(m + 1) * m * sizeof(double));
  for (int q = 0; q < m; q++) x[(size_t)(w->slot[multipliers[q]] = q + 1) * m + q] = 1;
  descend(root, m, w->slot, x, m + 1, scratch);
  for (int t = 0, k = 0; t < num_cells; t++)
    for (int v = 0; v < cells[t]->front.num_rest; v++)
      rows[k++] = w->slot[cells[t]->front.variables[v]];

  int num_rows = 0;
  for (int t = 0; t < num_cells; rows += cells[t++]->front.num_rest)
    num_rows = add_residual(cells[t], rows, x, m, w, residual, num_rows, scratch, indices);

  for (int q = 0; q < m; q++) w->slot[multipliers[q]] = 0;
  for (int t = 0; t < num_cells; t++)
    for (int r = 0; r < cells[t]->num_reach; r++) w->slot[cells[t]->reach[r]] = 0;
  free(scratch), free(indices);
  return num_rows;
}

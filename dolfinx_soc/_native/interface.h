/* The interface of the compiled loops, read by both the C compiler and cffi. */

/* A square sparse matrix in compressed rows, each row ascending. */
typedef struct {
  const int64_t *indptr;
  const int *indices;
  const double *data;
} csr;

/* What is left of some coarse cells after eliminating the unknowns that only they hold.
   Multipliers are variables too, numbered after the unknowns, and never eliminated. */
typedef struct front {
  int num_pivots, num_rest, num_children;
  int *variables;  /* the pivots, then the rest, each ascending */
  int *num_merged; /* for each of the rest, how many of these cells hold it; NULL for 1 */
  double *panel;   /* the pivots' columns of the Cholesky factor, column-major */
  double *schur;   /* the Schur complement on the rest, lower triangle, column-major */
  struct front *children[2]; /* none for a cell, which outlives the patch */
} front;

/* One coarse cell with its interior eliminated. Dense arrays are row-major. */
typedef struct {
  front front;
  int begin, end; /* the unknowns that it owns */
  int num_closure, num_reach, num_multipliers;
  const int *closure;
  const int *reach;      /* the rows that the cell's columns touch, but for its interior */
  const double *moments; /* multipliers x closure */
  double *extension;     /* own unknowns x variables */
  double *response;      /* reach x variables: the weighted residual that each one causes */
} cell;

/* Arrays with one entry per variable. The last three are zero between calls. */
typedef struct {
  int num_unknowns;
  const int *sharing;   /* the number of closures that have the unknown */
  const double *weight; /* diag(A)^(-1/2) */
  int *num_inside;      /* the number of the patch's closures that have it */
  int *num_holders;     /* the number of the patch's cells whose front has it */
  int *slot;
} workspace;

/* The basis on one coarse cell's unknowns, row-major. */
typedef struct {
  int num_rows, num_functions;
  const int *functions;
  const double *values;
} block;

/* Fine vectors: the rows of an array, and where in a row each of the blocks' unknowns is. */
typedef struct {
  int count;
  int64_t length;
  double *values;
  const int *positions;
} vectors;

/* Cholesky factors of some principal submatrices, each column down to its last nonzero. */
typedef struct {
  int count;
  const int64_t *starts; /* of each submatrix, in `members` and `heights` */
  int *members, *heights;
  double *columns; /* each starts with its reciprocal pivot */
  const int *num_constraints;
  double *constraints; /* for each submatrix in turn, its constraints x its members */
} bands;

enum { OK, NOT_POSITIVE, NO_MEMORY };

void bind_blas(void **routines);

int plan_bands(bands *b, const csr *A, int *slot);
int factor_bands(bands *b, const csr *A, const double *shifts, int *slot);
void constrain_bands(bands *b);
void solve_bands(const bands *b, double *x, double *energies);

int condense(cell *c, const csr *A, const workspace *w);
int count_patch(cell **cells, int num_cells, int step, const workspace *w);
int merge(front *f, const workspace *w);
void release(front *f);
void free(void *);
void read_theta(const front *root, const int *multipliers, int m, const workspace *w, double *theta);
int substitute(const front *root, cell **cells, int num_cells, const int *multipliers, int m, int n,
               const workspace *w, double *x, int *rows, double *residual, int *outside);
void gather(const double *matrix, int width, const int64_t *rows, int num_rows,
            const double *weights, const int64_t *columns, int num_columns, double *out);

void project(const block *blocks, int num_blocks, const int *slots, const vectors *fine,
             double *coarse, double *scratch);
void combine(const block *blocks, int num_blocks, const int *slots, const vectors *fine,
             const double *coarse, double *scratch);
int coupled_functions(const csr *A, int begin, int end, const int64_t *offsets, int num_cells,
                      const block *blocks, int *slot, int *functions);
void multiply_rows(const csr *A, int begin, int end, const int64_t *offsets, int num_cells,
                   const block *blocks, int *slot, const int *functions, int width, double *product);

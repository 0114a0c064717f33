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

/* Functions of the parameters. Its values are those, the numbers, the readings, and each step's result. */
typedef struct {
  int num_parameters, num_numbers, num_readings, num_steps;
  const double *numbers;
  const int *starts, *parameters; /* of the readings, which are weighted sums, in compressed rows */
  const double *weights;
  const int *steps; /* for each, an operation and the places of two operands */
} tape;

/* Files hold these numbers. */
enum { ADD, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM, ATAN2, LESS, WHERE, ABS, SQRT, EXP, LN,
       COS, SIN, TAN, COSH, SINH, TANH, ACOS, ASIN, ATAN, ERF };

/* A front of a parametric model: the sum of some blocks, or of what two children have left.
   In an LU factor its panel is followed by V's, and `schur` has the rest's whole columns. */
typedef struct {
  int num_pivots, num_rest, first_pivot, children[2];
  int64_t rest;         /* where it starts in the system's `variables` */
  int64_t panel, schur; /* where those are in the work array, as in a `front` */
} small_front;

/* A matrix as a sum of terms, each a block on one front times a value of the tape. */
typedef struct {
  const int *first_terms; /* of each front, and the end */
  const int *factors;     /* each term's place on the tape */
  const int64_t *starts;  /* of each front's blocks */
  const double *blocks;   /* column by column */
  int is_packed;          /* whether those are only the lower triangles of symmetric blocks */
} small_operator;

typedef struct {
  int count, num_entries;
  const int *indices; /* for each entry, its variable, its port and its factor */
  const double *entries;
} small_ports;

typedef struct {
  tape tape;
  const double *low, *high;
  int size, largest, num_fronts, num_operators;
  int is_symmetric;          /* whether its factors are Cholesky's, or else LU */
  const small_front *fronts; /* children first */
  const int *variables;      /* each front's rest */
  const int *places;         /* their rows in its parent, ascending */
  const small_operator *operators; /* the stiffness first */
  small_ports inputs, outputs;
  int64_t values, solutions, scratch; /* in the work array */
} small_system;

/* How a small system's factors read its solution. Its *taps* are the tape's last parameters, and
   weighted sums of the variables. A *link* is a tap that a term's factor depends on. */
typedef struct {
  int num_taps, num_colours;
  /* The stiffness's terms, in place of its blocks: front by front, strip by strip, term by term.
     A strip is four columns, and a front's rows and columns are padded to a multiple of four. */
  const void *strips;
  int is_single; /* whether they are floats, or else doubles */
  int is_packed; /* whether each starts at its diagonal tile, which is halved: T is that plus its transpose */
  const int *tap_starts, *tap_variables; /* in compressed rows */
  const double *tap_weights;
  const int *colours;      /* of each tap. No factor depends on two of one colour. */
  const int *first_links;  /* of each term, and the end */
  const int *link_colours;
  const double *link_rows; /* each link's tap, with a weight for each variable of its term's front */
} small_feedback;

/* One thread's arrays for Newton's method. */
typedef struct {
  double *work, *parameters;
  double *sums, *products; /* each coarse cell's sum of terms, and each term times the solution */
  double *tangents, *vectors, *scratch;
} newton_room;

/* OUTSIDE is a flag beside the others: some parameter is outside its bounds. */
enum { OK, NOT_POSITIVE, NO_MEMORY, NOT_FINITE, NOT_CONVERGED, OUTSIDE = 8 };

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

void run_tape(const tape *t, const double *mu, double *values);
void reverse_tape(const tape *t, const double *values, double *derivatives, size_t width);
int factor_small(const small_system *s, const double *mu, const double *multiples, double *work);
void forward_small(const small_system *s, const double *work, int width, double *x, double *scratch,
                   int is_transposed);
void backward_small(const small_system *s, const double *work, int width, double *x, double *scratch,
                    int is_transposed);
void sum_strips(const small_system *s, int number, const double *values, double *strips);
void multiply_strips(const small_system *s, const double *strips, int width, const double *x,
                      double *scratch, double *product, int number);
int evaluate_small(const small_system *s, const double *mu, int count, double *work, double *y);
int differentiate_small(const small_system *s, const double *mu, int count, const double *weights,
                        double *work, double *extra, double *result);
int linearize_small(const small_system *s, const small_feedback *b, const newton_room *room,
                    const double *x, double *residual);
int newton_small(const small_system *s, const small_feedback *b, const newton_room *room, double scale,
                 double tolerance, double *x);
void contract_products(const small_system *s, const double *products, int width, const double *z,
                       double *scratch, double *derivatives);
int differentiate_solved(const small_system *s, const double *products, int num_parameters,
                         const double *weights, double *work, double *extra, double *result);

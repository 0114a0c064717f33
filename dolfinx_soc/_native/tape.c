/* Functions of the parameters, as a list of steps, and their derivatives in reverse mode. */

/* The result of one step. An operation with one operand ignores y. */
static double apply(int operation, double x, double y) {
  switch (operation) {
  case ADD: return x + y;
  case MULTIPLY: return x * y;
  case DIVIDE: return x / y;
  case POWER: return pow(x, y);
  case MINIMUM: return x < y ? x : y;
  case MAXIMUM: return x > y ? x : y;
  case ATAN2: return atan2(x, y);
  case LESS: return x < y;
  case WHERE: return x != 0 ? y : 0;
  case ABS: return fabs(x);
  case SQRT: return sqrt(x);
  case EXP: return exp(x);
  case LN: return log(x);
  case COS: return cos(x);
  case SIN: return sin(x);
  case TAN: return tan(x);
  case COSH: return cosh(x);
  case SINH: return sinh(x);
  case TANH: return tanh(x);
  case ACOS: return acos(x);
  case ASIN: return asin(x);
  case ATAN: return atan(x);
  default: return erf(x);
  }
}

/* The derivatives of z = apply(operation, x, y) by x and by y. */
static void slopes(int operation, double x, double y, double z, double *dx, double *dy) {
  *dx = *dy = 0;
  switch (operation) {
  case ADD: *dx = *dy = 1; break;
  case MULTIPLY: *dx = y; *dy = x; break;
  case DIVIDE: *dx = 1 / y; *dy = -z / y; break;
  case POWER: *dx = y ? y * pow(x, y - 1) : 0; *dy = x > 0 ? z * log(x) : 0; break;
  case MINIMUM: *(x < y ? dx : dy) = 1; break;
  case MAXIMUM: *(x > y ? dx : dy) = 1; break;
  case ATAN2: *dx = y / (x * x + y * y); *dy = -x / (x * x + y * y); break;
  case LESS: break;
  case WHERE: *dy = x != 0; break;
  case ABS: *dx = (x > 0) - (x < 0); break;
  case SQRT: *dx = 0.5 / z; break;
  case EXP: *dx = z; break;
  case LN: *dx = 1 / x; break;
  case COS: *dx = -sin(x); break;
  case SIN: *dx = cos(x); break;
  case TAN: *dx = 1 + z * z; break;
  case COSH: *dx = sinh(x); break;
  case SINH: *dx = cosh(x); break;
  case TANH: *dx = 1 - z * z; break;
  case ACOS: *dx = -1 / sqrt(1 - x * x); break;
  case ASIN: *dx = 1 / sqrt(1 - x * x); break;
  case ATAN: *dx = 1 / (1 + x * x); break;
  default: *dx = M_2_SQRTPI * exp(-x * x);
  }
}

/* The place of the first step's result among a tape's values. */
static inline int first_step(const tape *t) {
  return t->num_parameters + t->num_numbers + t->num_readings;
}

/* Fill `values` for the parameters mu: those, the numbers, the readings and the steps' results. */
void run_tape(const tape *t, const double *mu, double *values) {
  double *results = values + first_step(t), *readings = results - t->num_readings;
  for (int i = 0; i < t->num_readings; i++) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int e = t->starts[i]; e < t->starts[i + 1]; e++)
      sum += t->weights[e] * mu[t->parameters[e]];
    readings[i] = sum;
  }
  memcpy(values, mu, t->num_parameters * sizeof(double));
  memcpy(values + t->num_parameters, t->numbers, t->num_numbers * sizeof(double));
  for (int i = 0; i < t->num_steps; i++) {
    const int *step = t->steps + 3 * i;
    results[i] = apply(step[0], values[step[1]], values[step[2]]);
  }
}

/* Add each value's `width` derivatives to those of what it was computed from. */
void reverse_tape(const tape *t, const double *values, double *derivatives, size_t width) {
  int first = first_step(t);
  for (int i = t->num_steps - 1; i >= 0; i--) {
    const int *step = t->steps + 3 * i;
    const double *own = derivatives + (first + i) * width;
    double slope[2];
    slopes(step[0], values[step[1]], values[step[2]], values[first + i], slope, slope + 1);
    for (int side = 0; side < 2; side++) {
      double *other = derivatives + step[1 + side] * width;
      /* A branch that is not taken may have no derivative. */
      for (size_t k = 0; k < width && slope[side] != 0; k++)
        if (own[k] != 0) other[k] += slope[side] * own[k];
    }
  }
  const double *reading = derivatives + (first - t->num_readings) * width;
  for (int i = 0; i < t->num_readings; i++, reading += width)
    for (int e = t->starts[i]; e < t->starts[i + 1]; e++)
      axpy(width, t->weights[e], reading, derivatives + t->parameters[e] * width);
}

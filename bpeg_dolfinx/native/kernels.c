/* The loops of the package that run over cells and vertices. library.py compiles and calls them.
 *
 * `corners` lists the `n` vertices of one cell after another. Other arrays with a value for each
 * corner or side have the cell as their last index. Each function returns 0 unless it says more.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t size;
typedef int32_t index_t;
typedef uint8_t flag;

/* One of FFCx's kernels and what it reads, as assembler.py lists them in integers of 64 bits. */
typedef struct {
  void (*run)(double *, const double *, const double *, const double *, const int *, const flag *,
              void *);
  const double *x;
  const index_t *corners;
  size space, vertices, n, count;
  struct {
    const double *values;
    const index_t *dofs;
    size n, block;
  } field[];
} kernel;

static size values_in(const kernel *k) {
  size count = 1;
  for (size f = 0; f < k->count; f++) count += k->field[f].n * k->field[f].block;
  return count;
}

/* Adds its result on a cell to `out`. `x` and `w` are room for its corners and its fields. */
static inline void on_cell(const kernel *k, const double *constants, size c, double *x, double *w,
                           double *out) {
  double *next = w;
  for (size i = 0; i < k->n; i++) {
    const double *point = k->x + k->corners[c * k->n + i];
    x[3 * i] = point[0];
    if (k->space > 1) x[3 * i + 1] = point[k->vertices];
    if (k->space > 2) x[3 * i + 2] = point[2 * k->vertices];
  }
  for (size f = 0; f < k->count; f++) {
    const size n = k->field[f].n, block = k->field[f].block;
    const index_t *dofs = k->field[f].dofs + c * n;
    const double *values = k->field[f].values;
    if (block == 1)
      for (size i = 0; i < n; i++) *next++ = values[dofs[i]];
    else
      for (size i = 0; i < n; i++)
        for (size j = 0; j < block; j++) *next++ = values[block * dofs[i] + j];
  }
  k->run(out, w, constants, x, 0, 0, 0);
}

/* Adds its `m` results on each chosen cell, or else on the first ones, to a column of `out`. */
int tabulate(const kernel *k, const double *constants, size count, const index_t *chosen, size m,
             double *out) {
  double x[3 * 8] = {0}, w[values_in(k)], own[m];
  memset(own, 0, sizeof own);
  for (size c = 0; c < count; c++) {
    on_cell(k, constants, chosen ? chosen[c] : c, x, w, own);
    for (size i = 0; i < m; i++) out[i * count + c] += own[i], own[i] = 0;
  }
  return 0;
}

/* Adds its results to a matrix in CSR form, whose sorted rows have room for them. */
int add_matrices(const kernel *k, const double *constants, size count, const index_t *chosen,
                 const index_t *rows, const index_t *columns, const size *starts,
                 const index_t *indices, double *entries) {
  const size n = k->n;
  double x[3 * 8] = {0}, w[values_in(k)], own[n * n];
  memset(own, 0, sizeof own);
  for (size l = 0; l < count; l++) {
    const size c = chosen ? chosen[l] : l;
    on_cell(k, constants, c, x, w, own);
    for (size i = 0; i < n; i++)
      for (size j = 0; j < n; j++) {
        size at = starts[rows[c * n + i]];
        while (indices[at] < columns[c * n + j]) at++;
        entries[at] += own[i * n + j], own[i * n + j] = 0;
      }
  }
  return 0;
}

/* Adds corner values to their vertices, or takes the maximum. A step of 0 repeats the values. */
int scatter(size cells, size n, const index_t *corners, const double *values, size corner_step,
            size cell_step, size maximum, double *out) {
  for (size c = 0; c < cells; c++)
    for (size i = 0; i < n; i++) {
      double value = values[i * corner_step + c * cell_step], *at = out + corners[c * n + i];
      if (!maximum)
        *at += value;
      else if (value > *at || value != value)
        *at = value;
    }
  return 0;
}

/* The reverse: each vertex's value at its corners, one cell after another. */
int gather(size count, const index_t *corners, const double *values, double *out) {
  for (size k = 0; k < count; k++) out[k] = values[corners[k]];
  return 0;
}

/* The mean over each cell's vertices. */
int cell_means(size cells, size n, const index_t *corners, const double *values, double *out) {
  for (size c = 0; c < cells; c++) {
    double sum = 0;
    for (size i = 0; i < n; i++) sum += values[corners[c * n + i]];
    out[c] = sum / n;
  }
  return 0;
}

/* The sum over each cell's corners, and that of the magnitudes. */
int corner_sums(size cells, size n, const double *values, double *sums, double *magnitudes) {
  for (size c = 0; c < cells; c++) {
    double sum = 0, magnitude = 0;
    for (size i = 0; i < n; i++)
      sum += values[i * cells + c], magnitude += fabs(values[i * cells + c]);
    sums[c] = sum, magnitudes[c] = magnitude;
  }
  return 0;
}

/* Puts a matrix in CSR form into block (k, j) of one that has `n` by `n` for each of its entries.
 * `sums` gets the sum of each row, and after those the sums of the magnitudes. */
int place_block(size rows, const size *starts, const double *entries, size n, size k, size j,
                double *out, double *sums) {
  for (size r = 0; r < rows; r++) {
    const size length = starts[r + 1] - starts[r];
    double *row = out + n * (n * starts[r] + k * length) + j, sum = 0, magnitude = 0;
    for (size l = 0; l < length; l++)
      sum += row[n * l] = entries[starts[r] + l], magnitude += fabs(row[n * l]);
    sums[r] = sum, sums[rows + r] = magnitude;
  }
  return 0;
}

/* The outward normals of some triangles or tetrahedra that fill their space, as long as their side
 * is large, as (sides, d, chosen). `x` is (d, vertices), and side i lies opposite corner i. */
int simplex_normals(size count, const index_t *chosen, size d, const index_t *corners,
                    const flag *mirrored, size vertices, const double *x, double *out) {
  for (size c = 0; c < count; c++) {
    const index_t *at = corners + chosen[c] * (d + 1);
    const double sign = (mirrored[chosen[c]] ? 1.0 : -1.0) / (d - 1);
    double e[3][3], n[3][3];
    for (size i = 0; i < d; i++)
      for (size k = 0; k < d; k++) e[i][k] = x[k * vertices + at[i + 1]] - x[k * vertices + at[0]];
    if (d == 2)
      n[0][0] = e[1][1], n[0][1] = -e[1][0], n[1][0] = -e[0][1], n[1][1] = e[0][0];
    else
      for (int i = 0; i < 3; i++) {
        const double *a = e[(i + 1) % 3], *b = e[(i + 2) % 3];
        n[i][0] = a[1] * b[2] - a[2] * b[1], n[i][1] = a[2] * b[0] - a[0] * b[2];
        n[i][2] = a[0] * b[1] - a[1] * b[0];
      }
    for (size k = 0; k < d; k++) {
      double sum = 0;
      for (size i = 0; i < d; i++) sum += out[((i + 1) * d + k) * count + c] = sign * n[i][k];
      out[k * count + c] = -sum;
    }
  }
  return 0;
}

/* Adds to each facet what some cells let out `through` their sides, each times its side's weight.
 * A step of 0 gives all facets the same weights. */
int add_outflows(size count, const index_t *chosen, size cells, size sides, const index_t *facets,
                 const int8_t *outward, const double *first, const double *second, size step,
                 const double *through, double *out) {
  for (size c = 0; c < count; c++)
    for (size i = 0; i < sides; i++) {
      const size side = i * cells + chosen[c], f = facets[side];
      out[f] += (outward[side] > 0 ? first[f * step] : -second[f * step]) * through[i * count + c];
    }
  return 0;
}

/* Takes off each corner of some owned cells what leaves through the `d` sides at that corner. */
int take_outflows(size count, const index_t *chosen, size owned, size cells, size n, size d,
                  const index_t *at_corner, const index_t *facets, const int8_t *outward,
                  const double *flux, double *out) {
  for (size c = 0; c < count; c++)
    for (size i = 0; i < n; i++) {
      double sum = 0;
      for (size l = 0; l < d; l++) {
        const size side = at_corner[i * d + l] * cells + chosen[c];
        sum += outward[side] * flux[facets[side]];
      }
      out[i * owned + chosen[c]] -= sum;
    }
  return 0;
}

/* Marks the cells that have a `reached` vertex, and sets `further` to 1 at all their vertices. */
int widen(size cells, size n, const index_t *corners, const flag *reached, flag *inside,
          double *further) {
  for (size c = 0; c < cells; c++) {
    flag any = 0;
    for (size i = 0; i < n; i++) any |= reached[corners[c * n + i]];
    inside[c] = any;
    for (size i = 0; any && i < n; i++) further[corners[c * n + i]] = 1;
  }
  return 0;
}

/* Adds the sum of `weight e e^T v` over some cells. `e` is 1, but for the last `shaped` ones. */
int rank_one_products(size cells, size shaped, size n, const index_t *corners,
                      const double *weights, const double *shapes, const double *v, double *out) {
  for (size c = 0; c < cells; c++) {
    const index_t *at = corners + c * n;
    double sum = 0;
    if (c < cells - shaped) {
      for (size i = 0; i < n; i++) sum += v[at[i]];
      sum *= weights[c];
      for (size i = 0; sum != 0 && i < n; i++) out[at[i]] += sum;
    } else {
      const double *e = shapes + (c - cells + shaped) * n;
      for (size i = 0; i < n; i++) sum += e[i] * v[at[i]];
      for (size i = 0; i < n; i++) out[at[i]] += e[i] * weights[c] * sum;
    }
  }
  return 0;
}

/* One vertex's patch, as balance/patches.py describes it: a row for each cell, with d links. */
enum { MOST_ROWS = 96, MOST_LINKS = 3, BOUNDARY = -1 };
typedef struct {
  int rows, links, beyond[MOST_ROWS][MOST_LINKS];
  flag grounded[MOST_ROWS];
  double weight[MOST_ROWS][MOST_LINKS], conductor[MOST_ROWS], diagonal[MOST_ROWS], p[MOST_ROWS];
} patch;

/* Whether a cell reaches the ground only through one that conducts `factor` times worse. */
static int pinched(const patch *a, double factor) {
  double reach[MOST_ROWS];
  for (int r = 0; r < a->rows; r++) reach[r] = a->grounded[r] ? a->conductor[r] : 0;
  for (;;) {
    int cut_off = 0, further = 0;
    for (int r = 0; r < a->rows; r++) {
      for (int l = 0; l < a->links; l++) {
        double through = a->beyond[r][l] == BOUNDARY ? 0 : reach[a->beyond[r][l]];
        if (through > a->conductor[r]) through = a->conductor[r];
        if (through > reach[r]) reach[r] = through, further = 1;
      }
      cut_off |= factor * reach[r] < a->conductor[r];
    }
    if (!cut_off || !further) return cut_off;
  }
}

/* Turns the right-hand side in `p` into the potential, which is zero on the row `ground`.
 * The elimination keeps each row's excess over its couplings, so that nothing ever cancels. */
static void solve(patch *a, int ground) {
  const int m = a->rows;
  double coupling[MOST_ROWS * MOST_ROWS], excess[MOST_ROWS], pivot[MOST_ROWS];
  memset(coupling, 0, sizeof(double) * m * m);
  for (int r = 0; r < m; r++) {
    excess[r] = a->diagonal[r] > 0 ? a->diagonal[r] * (1e-14 + (r == ground)) : 1;
    for (int l = 0; l < a->links; l++)
      *(a->beyond[r][l] == BOUNDARY ? excess + r : coupling + r * m + a->beyond[r][l]) +=
          a->weight[r][l];
  }
  for (int k = 0; k < m; k++) {
    const double *row = coupling + k * m;
    int linked[MOST_ROWS], count = 0;
    pivot[k] = excess[k];
    for (int j = k + 1; j < m; j++) linked[count] = j, count += row[j] != 0, pivot[k] += row[j];
    for (int s = 0; s < count; s++) {
      const int i = linked[s];
      const double share = row[i] / pivot[k];
      excess[i] += share * excess[k], a->p[i] += share * a->p[k];
      for (int t = s + 1; t < count; t++) coupling[i * m + linked[t]] += share * row[linked[t]];
    }
  }
  for (int k = m - 1; k >= 0; k--) {
    for (int j = k + 1; j < m; j++) a->p[k] += coupling[k * m + j] * a->p[j];
    a->p[k] /= pivot[k];
  }
}

/* Corrects `flux` around the `pending` vertices, whose cells must all be owned, and unmarks them.
 * Patches of too many cells stay marked. Without `defect`, it only looks for pinched ones.
 * Returns whether there is one, or -1 if memory runs out. */
int balance_patches(size vertices, flag *pending, size owned, size cells, size n, size d,
                    const index_t *corners, const index_t *at_corner, const index_t *facets,
                    const index_t *first, const index_t *second, const double *weights,
                    const double *diffusion, const double *other, size factor,
                    const double *defect, double *flux) {
  size *ends = calloc(vertices + 2, sizeof(size));
  int *row_of = malloc((cells + 1) * sizeof(int)), any_pinched = 0;
  if (!ends || !row_of) return free(ends), free(row_of), -1;
  for (size k = 0; k < owned * n; k++)
    if (corners[k] < vertices && pending[corners[k]]) ends[corners[k] + 2]++;
  for (size v = 0; v < vertices; v++) ends[v + 2] += ends[v + 1];
  index_t *around = malloc((ends[vertices + 1] + 1) * sizeof(index_t));
  if (!around) return free(ends), free(row_of), -1;
  for (size c = 0; c < owned; c++)
    for (size i = 0, v; i < n; i++)
      if ((v = corners[c * n + i]) < vertices && pending[v]) around[ends[v + 1]++] = c;

  for (size v = 0; v < vertices; v++) {
    if (!pending[v] || ends[v + 1] - ends[v] > MOST_ROWS) continue;
    const index_t *cell = around + ends[v];
    patch a;
    index_t facet[MOST_ROWS][MOST_LINKS];
    flag is_first[MOST_ROWS][MOST_LINKS], open = 0, at_boundary = 0;
    double added = 0, net = 0, total = 0;
    int ground = 0;
    a.rows = ends[v + 1] - ends[v], a.links = d, pending[v] = 0;
    for (int r = 0; r < a.rows; r++) {
      row_of[cell[r]] = r;
      if (other && other[cell[r]] > added) added = other[cell[r]];
    }
    for (int r = 0; r < a.rows; r++) {
      size i = 0;
      while (corners[cell[r] * n + i] != v) i++;
      a.diagonal[r] = 0, a.grounded[r] = 0;
      for (int l = 0; l < d; l++) {
        const index_t side = at_corner[i * d + l] * cells + cell[r], f = facets[side];
        index_t twin = first[f] == side ? second[f] : first[f];
        flag joined = 0; /* Beyond a cut, the cell has another copy of the vertex. */
        for (size j = 0; j < n; j++) joined |= corners[twin % (index_t)cells * n + j] == v;
        twin = joined ? twin : side;
        facet[r][l] = f, is_first[r][l] = first[f] == side;
        a.beyond[r][l] = twin == side ? BOUNDARY : row_of[twin % (index_t)cells];
        a.diagonal[r] += a.weight[r][l] = weights[f];
        at_boundary |= twin == side, a.grounded[r] |= twin == side && weights[f] > 0;
      }
      a.conductor[r] = diffusion ? diffusion[cell[r]] + added : 1;
      a.p[r] = defect ? defect[i * owned + cell[r]] : 0;
      open |= a.grounded[r], net += a.p[r], total += a.diagonal[r];
      if (a.conductor[r] >= a.conductor[ground]) ground = r;
    }
    a.grounded[ground] |= !open;
    if ((diffusion || at_boundary) && pinched(&a, factor)) {
      any_pinched = 1;
      continue;
    }
    if (!defect) continue;
    for (int r = 0; r < a.rows; r++)
      a.p[r] = a.diagonal[r] > 0 ? a.p[r] - (open ? 0 : net * (a.diagonal[r] / total)) : 0;
    solve(&a, open ? -1 : ground);
    for (int r = 0; r < a.rows; r++)
      for (int l = 0; l < d; l++)
        if (is_first[r][l])
          flux[facet[r][l]] +=
              a.weight[r][l] * (a.p[r] - (a.beyond[r][l] == BOUNDARY ? 0 : a.p[a.beyond[r][l]]));
  }
  return free(ends), free(row_of), free(around), any_pinched;
}

/* Raises each vertex's level to that of its neighbours, but not above u, until nothing changes. */
int flood(size cells, size n, const index_t *corners, const double *u, double *level) {
  for (int changed = 1, backwards = 0; changed; backwards = !backwards) {
    changed = 0;
    for (size k = 0; k < cells; k++) {
      const index_t *at = corners + n * (backwards ? cells - 1 - k : k);
      double top = level[at[0]];
      for (size i = 1; i < n; i++) top = level[at[i]] > top ? level[at[i]] : top;
      for (size i = 0; i < n; i++) {
        double reached = u[at[i]] < top ? u[at[i]] : top;
        if (reached > level[at[i]]) level[at[i]] = reached, changed = 1;
      }
    }
  }
  return 0;
}

/* The least of `low` and the greatest of `high` over the cells around each vertex. */
int range_around(size cells, size n, const index_t *corners, const double *low, const double *high,
                 double *least, double *greatest) {
  for (size c = 0; c < cells; c++) {
    const index_t *at = corners + c * n;
    double a = low[at[0]], b = high[at[0]];
    for (size i = 1; i < n; i++)
      a = low[at[i]] < a ? low[at[i]] : a, b = high[at[i]] > b ? high[at[i]] : b;
    for (size i = 0; i < n; i++) {
      least[at[i]] = a < least[at[i]] ? a : least[at[i]];
      greatest[at[i]] = b > greatest[at[i]] ? b : greatest[at[i]];
    }
  }
  return 0;
}

/* Adds the positive corner values to their vertices' `gains`, and the others to their `losses`. */
int add_by_sign(size cells, size n, const index_t *corners, const double *values, double *gains,
                double *losses) {
  for (size c = 0; c < cells; c++)
    for (size i = 0; i < n; i++) {
      const double value = values[i * cells + c], gain = 0.5 * (value + fabs(value));
      gains[corners[c * n + i]] += gain, losses[corners[c * n + i]] += gain - value;
    }
  return 0;
}

/* Scales what is `offered` to each corner by its vertex's ratio for that sign, and then the larger
 * of a cell's two signs down to the smaller. That moves from `offered` and `residual` to `added`. */
int accept_transfers(size cells, size n, const index_t *corners, const double *up,
                     const double *down, double *offered, double *residual, double *added) {
  for (size c = 0; c < cells; c++) {
    const index_t *at = corners + c * n;
    double gains[8], losses[8], gain = 0, loss = 0;
    for (size i = 0; i < n; i++) {
      const double value = offered[i * cells + c], positive = 0.5 * (value + fabs(value));
      gain += gains[i] = positive * up[at[i]], loss += losses[i] = (positive - value) * down[at[i]];
    }
    const double both = gain < loss ? gain : loss;
    if (!(both > 0)) continue;
    gain = both / gain, loss = both / loss;
    for (size i = 0; i < n; i++) {
      const double value = gain * gains[i] - loss * losses[i];
      offered[i * cells + c] -= value, residual[i * cells + c] -= value, added[at[i]] += value;
    }
  }
  return 0;
}

/* Adds each cell's matrix times its `values` less its offset; and, if there is a `rest`, that and
 * `sums` times the offset. */
int add_products(size cells, size n, const double *matrices, const index_t *dofs,
                 const double *values, const double *offsets, const double *rest,
                 const double *sums, double *out) {
  for (size c = 0; c < cells; c++) {
    double v[8];
    for (size j = 0; j < n; j++) v[j] = values[dofs[c * n + j]] - offsets[c];
    for (size i = 0; i < n; i++) {
      double sum = rest ? rest[i * cells + c] + sums[i * cells + c] * offsets[c] : 0;
      for (size j = 0; j < n; j++) sum += matrices[(c * n + i) * n + j] * v[j];
      out[i * cells + c] += sum;
    }
  }
  return 0;
}

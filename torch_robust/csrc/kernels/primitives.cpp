// The building blocks of the headers, as kernels, so that tests can hold each against a reference.
#include "kernel.h"

namespace robust {
namespace {

template <class T>
void elementary_functions(In<T, 1> values, Out<T, 2> results) {
  const Vector<T> x = load(values);
  copy(vector_of<T>(x.size, [&](Index i) { return exp(x.pack(i)); }), results[0]);
  copy(vector_of<T>(x.size, [&](Index i) { return log(x.pack(i)); }), results[1]);
  copy(vector_of<T>(x.size, [&](Index i) { return log1p(x.pack(i)); }), results[2]);
  copy(vector_of<T>(x.size, [&](Index i) { return sigmoid(x.pack(i)); }), results[3]);
  copy(vector_of<T>(x.size, [&](Index i) { return sqrt(x.pack(i)); }), results[4]);
  copy(sorted(x), results[5]);
}
KERNEL(elementary_functions, "values[n] -> results[6,n]");

template <class T>
void linear_algebra(In<T, 2> design, In<T, 1> row_weights, In<T, 1> targets,
                    const Settings& settings, Out<double, 2> matrix, Out<T, 1> fitted,
                    Out<T, 1> leverages, Out<double> log_determinant) {
  const Matrix<T> x = load_design(design);
  const Vector<T> theta(x.columns), per_row(x.rows);
  const double ridge = settings["ridge"];
  const Matrix<double> products = gram(x, load(row_weights));
  const Cholesky<T> factor(products, vector_of<T>(x.columns, [=](Index) { return ridge; }));
  multiply_transposed(x, load(targets), theta);
  factor.solve(theta);
  multiply(x, theta, per_row);
  copy(products, matrix);
  copy(per_row, fitted);
  factor.leverages(x, per_row);
  copy(per_row, leverages);
  log_determinant() = factor.log_determinant();
}
KERNEL(linear_algebra,
       "x[n,p] weights[n] y[n] settings -> gram[p,p] fitted[n] leverages[n] log_determinant[]");

}  // namespace
}  // namespace robust

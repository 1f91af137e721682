/* Losses as a user would write them. `data` points to a double: a parameter, or which fault to make. */
#include <math.h>

#define LOSS(name) double name(double y, double z, double *derivative, double *curvature, void *data)

LOSS(log_loss) {
    double tail = exp(-fabs(y * z)), wrong = (y * z > 0 ? tail : 1) / (1 + tail);
    *derivative = -y * wrong, *curvature = tail / ((1 + tail) * (1 + tail));
    return log1p(tail) + (y * z > 0 ? 0 : -y * z);
}

LOSS(naive_log_loss) {
    double odds = exp(-y * z), wrong = odds / (1 + odds);
    *derivative = -y * wrong, *curvature = wrong * (1 - wrong);
    return log(1 + odds);
}

LOSS(squared_error) {
    *derivative = z - y, *curvature = 1;
    return (z - y) * (z - y) / 2;
}

LOSS(huber) {
    double slope = fmax(-1, fmin(1, z - y));
    *derivative = slope, *curvature = fabs(z - y) <= 1;
    return slope * (z - y - slope / 2);
}

LOSS(squared_hinge) {
    double lack = fmax(0, 1 - y * z);
    *derivative = -2 * y * lack, *curvature = 2 * (lack > 0);
    return lack * lack;
}

LOSS(squared_epsilon_insensitive) {
    double excess = z - y - fmax(-1, fmin(1, z - y));
    *derivative = 2 * excess, *curvature = 2 * (excess != 0);
    return excess * excess;
}

LOSS(poisson) {
    double mean = exp(z);
    *derivative = mean - y, *curvature = mean;
    return mean - y + (y > 0 ? y * (log(y) - z) : 0);
}

LOSS(gamma_deviance) {
    double ratio = y * exp(-z);
    *derivative = 1 - ratio, *curvature = ratio;
    return ratio - 1 + z - log(y);
}

LOSS(negative_binomial) {
    double k = *(double *)data, mean = exp(z), share = mean / (mean + k);
    *derivative = (y + k) * share - y, *curvature = (y + k) * share * (1 - share);
    return (y + k) * log(mean + k) - y * z - k * log(k) + lgamma(k) + lgamma(y + 1) - lgamma(y + k);
}

LOSS(faulty) {
    double r = z - y, value = squared_error(y, z, derivative, curvature, data);
    switch ((int)*(double *)data) {
    case 0: *derivative *= 1.01; return value;
    case 1: *derivative = 2 * r / (1 + r * r), *curvature = 2 * (1 - r * r) / pow(1 + r * r, 2); return log1p(r * r);
    case 2: *derivative = 2 * r / (1 + r * r); return log1p(r * r);
    case 3: return y == 0.25 ? NAN : value;
    case 4: *derivative = z > 5 ? NAN : r; return value;
    case 5: return value - 1;
    case 6: *derivative = r + (r > 0) - (r < 0); return value + fabs(r);
    case 7: *derivative = -r; return value;
    case 8: *curvature = 3; return value;
    case 9: *curvature = 0; return value;
    default: *derivative = (r > 0) - (r < 0), *curvature = 0; return fabs(r);
    }
}

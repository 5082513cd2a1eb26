#ifdef __GNUC__
#define ALIGNED __attribute__((aligned(64)))
#define SEPARATE __attribute__((noinline))
#else
#define ALIGNED
#define SEPARATE
#endif

/* Each of these is inlined with its sizes, and is written so that a compiler can vectorise it. */

static inline float from_bits(uint32_t bits) {
  union { uint32_t bits; float value; } both;
  both.bits = bits;
  return both.value;
}

static inline uint32_t to_bits(float value) {
  union { uint32_t bits; float value; } both;
  both.value = value;
  return both.bits;
}

/* Chooses by a mask, since a compiler will not turn a branch on floats into vector code. */
static inline float choose(uint32_t flag, float yes, float no) {
  return from_bits((to_bits(yes) & (0u - flag)) | (to_bits(no) & (flag - 1u)));
}

/* As in XLA, and unlike fmaxf and fminf, a NaN wins. */
static inline float larger(float x, float y) { return choose((x > y) | (x != x), x, y); }
static inline float smaller(float x, float y) { return choose((x < y) | (x != x), x, y); }

static inline int clamped(uint32_t start, int last) {
  return (int32_t)start < 0 ? 0 : (int32_t)start > last ? last : (int)start;
}

static inline uint32_t truncated(float x) {
  return fabsf(x) < 2147483648.0f ? (uint32_t)(int32_t)x : 0u;
}

/* This is 2^n * e^r, with Taylor's series for |r| <= ln(2) / 2. libm's expf is not vectorised. */
static inline float exponential(float x) {
  const float near = smaller(larger(x, -87.0f), 88.0f);
  const float shifted = near * 1.44269504f + 12582912.0f; /* which rounds to a whole number */
  const uint32_t n = to_bits(shifted) - 0x4b400000u;
  const float r = near - (float)(int32_t)n * 0.693359375f + (float)(int32_t)n * 2.12194440e-4f;
  const float high = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
  const float series = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * high)));
  return choose(x > 88.7f, INFINITY, choose(x < -87.0f, 0.0f, series * from_bits((n + 127u) << 23)));
}

#define LANES 16
#define EACH(i, n) for (int i = 0; i < (n); i++)

/* out[m][n] = x[m][k] * w[k][n], in blocks of columns whose sums stay in registers. */
#define COLUMNS(width) \
  for (; j + (width) <= n; j += (width)) { \
    float sums[width] = {0}; \
    EACH(p, k) { \
      const float factor = x[i * k + p]; \
      EACH(q, width) sums[q] += factor * w[p * n + j + q]; \
    } \
    EACH(q, width) out[i * n + j + q] = sums[q]; \
  }

static inline void product(int m, int k, int n, const float *restrict x, const float *restrict w,
                           float *restrict out) {
  EACH(i, m) {
    int j = 0;
    COLUMNS(64) COLUMNS(16) COLUMNS(8) COLUMNS(4) COLUMNS(1)
  }
}

/* The same for w[n][k]. */
static inline void turned_product(int m, int k, int n, const float *restrict x,
                                  const float *restrict w, float *restrict out) {
  EACH(i, m) EACH(j, n) {
    float sums[LANES] = {0}, sum = 0;
    const float *left = x + i * k, *right = w + j * k;
    EACH(p, k / LANES) EACH(q, LANES) sums[q] += left[p * LANES + q] * right[p * LANES + q];
    EACH(p, k % LANES) sum += left[k - 1 - p] * right[k - 1 - p];
    EACH(q, 8) sums[q] += sums[q + 8];
    EACH(q, 4) sums[q] += sums[q + 4];
    out[i * n + j] = sum + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
  }
}

// A gateway's Prometheus metrics. None names a user, so they stay few however many there are.
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';

export class GatewayMetrics {
  readonly registry = new Registry();
  private readonly requests = this.counter('requests_total', 'Requests answered', ['route', 'status']);
  private readonly calls = this.counter('calls_total', 'Calls taken up, by how they ended', ['model', 'outcome']);
  private readonly jobs = this.counter('jobs_total', 'Jobs sent to workers', ['model']);
  private readonly seconds = this.counter('worker_seconds_total', 'Worker time charged to users', ['model']);

  requestEnded(route: string, status: number): void {
    this.requests.inc({ route, status });
  }

  callEnded(model: string, outcome: string): void {
    this.calls.inc({ model, outcome });
  }

  jobEnded(model: string, seconds: number): void {
    this.jobs.inc({ model });
    this.seconds.inc({ model }, seconds);
  }

  watch(name: string, help: string, value: () => number): void {
    const gauge: Gauge = new Gauge({ ...this.about(name, help), collect: () => gauge.set(value()) });
  }

  watchProcess(): void {
    collectDefaultMetrics({ register: this.registry });
  }

  private counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ ...this.about(name, help), labelNames });
  }

  private about(name: string, help: string): { name: string; help: string; registers: Registry[] } {
    return { name: `ciphermax_gateway_${name}`, help, registers: [this.registry] };
  }
}

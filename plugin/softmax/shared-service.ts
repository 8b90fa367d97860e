import type { SoftmaxService } from '../../attention/service/service.js';

export type OpenService = () => Promise<SoftmaxService>;

/** Lets many models use one service and its keys. It opens for the first of them and closes after the last. */
export function shareService(open: OpenService): OpenService {
  let opening: Promise<SoftmaxService> | undefined;
  let users = 0;

  return async () => {
    const mine = (opening ??= open());
    users++;
    const service = await mine.catch((error: unknown) => {
      users--;
      if (opening === mine) opening = undefined;
      throw error;
    });
    let closed = false;
    return {
      simulated: service.simulated,
      run: (request) => service.run(request),
      async close() {
        if (closed) return;
        closed = true;
        users--;
        if (users > 0) return;
        opening = undefined;
        await service.close();
      },
    };
  };
}

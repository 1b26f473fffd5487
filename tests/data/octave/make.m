% Writes the files beside it: octave --no-history make.m
k = reshape(1:210, 3, 70)';
h1 = k + 1i * (k / 8 - 5);
h2 = 1 ./ 2 .^ mod(k, 4) - 1i * k;
note = 'a remark';
users = {h1, h2};
for i = 1:2
  packets(i).csi = users{i};
  packets(i).rate = i;
end
save('-hdf5', 'hdf5.mat', 'h1', 'h2', 'note', 'users', 'packets');
save('-v7', 'v7.mat', 'note', 'users', 'packets');
save('-binary', 'binary.mat', 'h1', 'h2');
save('-zip', 'zip.mat', 'h1', 'h2');
csvwrite('csvwrite.csv', [h1, h2]);
